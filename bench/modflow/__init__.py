"""A MODFLOW 6 project of thousands of parameters, with a synthetic truth, run by the command."""
