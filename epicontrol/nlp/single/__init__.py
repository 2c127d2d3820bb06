"""Single shooting: the states follow from the decisions, which are all that IPOPT sees."""
