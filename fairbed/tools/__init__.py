"""Aids around a run: doctor, benchmark, compiler, and checks of schemes and captures."""
