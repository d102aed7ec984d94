"""Tables, plots and pages: functions of labelled arrays."""
