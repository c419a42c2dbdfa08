"""This module knows the wavelengths of the usual photometric bands, by the names that model tables give them."""

import re

#: From and to, in µm. Each is a little wider than the band of the Mauna Kea system (Tokunaga et al. 2002).
_LETTERS = {
    "V": (0.48, 0.62),
    "R": (0.55, 0.80),
    "I": (0.70, 0.92),
    "Y": (0.95, 1.12),
    "J": (1.10, 1.40),
    "H": (1.45, 1.82),
    "K": (1.95, 2.40),
    "L": (3.20, 4.20),
    "M": (4.50, 5.00),
}
_WISE = {"1": (2.8, 3.9), "2": (4.0, 5.2), "3": (7.5, 17.0), "4": (20.0, 26.0)}  # Wright et al. 2010
#: An instrument or a photometric system before the letter. "N_" marks a narrow filter, whose H2 is a line of hydrogen.
_SYSTEM = r"(?!N_)(?:[^\W_]+[_.]|2?[A-Z]{4,}?|Cousins)?"
_HALF_WIDTH = 0.15  # of the central wavelength, as for the wide filters of space telescopes


def wavelength_ranges(band: str) -> list[tuple[float, float]]:
    """Return the ranges in µm that a band's name may stand for. There is none if the name is not well known."""
    letter = re.fullmatch(rf"{_SYSTEM}([VRIYJHKLM])(?:[sp'\u2019\u2032]|\d{{1,2}})?", band)
    if letter:
        return [_LETTERS[letter[1]]]
    wise = re.fullmatch(r"W(?:ISE)?([1-4])", band)
    if wise:
        return [_WISE[wise[1]]]
    numbered = re.search(r"(?i)\bF(\d{3,4})[WMNC](?!2)", band.replace("_", " "))
    if numbered:
        centres = [int(numbered[1]) / 100]
        if 500 < int(numbered[1]) < 1000:  # Hubble's optical filters count in nm
            centres.append(int(numbered[1]) / 1000)
        return [(centre * (1 - _HALF_WIDTH), centre * (1 + _HALF_WIDTH)) for centre in centres]
    return []
