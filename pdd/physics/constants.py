"""CODATA 2018."""

CHARGE = 1.602176634e-19  # C
BOLTZMANN = 1.380649e-23 / CHARGE  # eV/K, or V/K
VACUUM_PERMITTIVITY = 8.8541878128e-14  # F/cm
MICRON = 1e-4  # cm
ROOM_TEMPERATURE = 300.0  # K, at which material parameters are given
