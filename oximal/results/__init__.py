"""Plan and Run: records that can also plot, report and save themselves."""
