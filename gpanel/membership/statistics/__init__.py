"""From a panel's rows to the statistic that tests each group for each unit."""
