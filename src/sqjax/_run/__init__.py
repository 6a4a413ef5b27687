"""One run, as a user holds it: simulated in float64, named, printable, exportable and storable."""
