"""The balanced network, in which one phase stands for all, under the AC or the paper's linear equations."""
