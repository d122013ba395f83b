"""Each unit's own regression and its noise. It ends in the units' estimates, which the mixture takes."""
