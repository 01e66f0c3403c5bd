"""The parts of the case studies: the paper's settings, and the observations generated from them."""
