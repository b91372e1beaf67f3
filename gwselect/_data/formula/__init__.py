"""Formulas. The text is parsed once, into a tree that serves every later step.

parser -> names -> expansion   the tree, bound to a table's columns, and its terms
penalised_calls, _terms        the curves and random effects among them, and their columns
safety, evaluation             whether the tree is safe to evaluate, and its values
design                         the matrix, with the state that new rows need
"""
