"""The meters that a member reads by itself. Each kind is one file, imported only when it is used."""
