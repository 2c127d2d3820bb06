"""Single shooting: the states follow from the decisions, which are all that SQP or IPOPT sees."""
