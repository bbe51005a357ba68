"""Other programs' formats: sotodlib, TOAST, CMB.jl, SACC and CMBlikes."""
