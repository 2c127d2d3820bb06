"""How counts are reported: late, by the day of the week, in part at first, and with holidays and backlogs."""
