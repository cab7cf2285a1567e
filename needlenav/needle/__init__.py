"""Needle tracking by deflection model, photoacoustic beacon and OCT."""
