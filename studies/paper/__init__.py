"""The figures, claims and report of Spill, Maini and Byrne."""
