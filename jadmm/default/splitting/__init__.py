"""Splitting methods: ADMM on blocks and on copies, Chambolle and Pock's, and one proximal map."""
