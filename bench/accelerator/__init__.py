"""How wide and how deep the programs are that an accelerator would run."""
