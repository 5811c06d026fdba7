"""From recorded voltages to delays, and the study of that chain on simulated signals."""
