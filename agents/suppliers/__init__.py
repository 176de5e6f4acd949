"""Suppliers: generators and the substation."""
