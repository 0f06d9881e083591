"""`sensieve check`: what would stop the workers or lose their data, and how to mend it. It changes nothing."""
