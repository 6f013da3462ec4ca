"""The kinds of emulator, for `jaxcal.emulate`."""

from jaxcal.emulators.expansions import BART, MRFA
from jaxcal.emulators.gaussian import GP, HetGP

__all__ = ["BART", "GP", "MRFA", "HetGP"]
