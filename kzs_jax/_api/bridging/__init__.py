"""How `kzs.evidence` weighs a posterior against a proposal whose mass is known. It is NumPy, on the host."""
