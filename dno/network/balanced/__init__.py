"""The balanced network: one phase stands for all, in the AC equations or in the paper's linear ones."""
