"""From bytes, as people and operators save them, to tables of text, numbers and times."""
