"""The random-access preambles of LTE (3GPP TS 36.211, 5.7.2) and NR (TS 38.211, 6.3.3.1), in the unrestricted set."""

import numpy as np
from jaxtyping import Complex, Int

from cadtorch._core.errors import InputError, check_count
from cadtorch._engine.signal.sequences.generators import zadoff_chu
from cadtorch._engine.signal.sequences.sampling import Waveforms, require_rate, sampled

CELL_PREAMBLES = 64
_SPACINGS_HZ = {139: (15e3, 7.5e3, 30e3, 60e3, 120e3, 480e3, 960e3), 839: (1.25e3, 5e3)}
"""The subcarrier spacings that go with each length, the default first."""
_MOST_REPEATS = 12
_LONG_ROOTS = """
    129 140 120 210 168 84 105 93 70 60 2 1 56 112 148 80 42 40 35 73 146 31 28 30 27 29 24 48 68 74 178 136 86 78 43
    39 20 21 95 202 190 181 137 125 151 217 128 142 122 203 118 110 89 103 61 55 15 14 12 23 34 37 46 207 179 145 130
    223 228 227 132 133 143 135 161 201 173 106 83 91 66 53 10 9 7 8 16 47 64 57 104 101 108 208 184 197 191 121 141
    149 216 218 152 144 134 138 199 162 176 119 158 164 174 171 170 87 169 88 107 81 82 100 98 71 59 65 50 49 26 17 13
    6 5 33 51 75 99 96 97 166 172 175 187 163 185 200 114 189 115 194 195 192 182 157 156 211 154 123 139 212 153 213
    215 150 225 224 221 220 127 147 124 193 205 206 116 160 186 167 79 85 77 92 58 62 69 54 36 32 25 18 11 4 3 19 22 41
    38 44 52 45 63 67 72 76 94 102 90 109 165 111 209 204 117 188 159 198 113 183 180 177 196 155 214 126 131 219 222
    226 230 232 262 252 418 416 413 411 376 395 283 285 379 390 363 384 388 386 361 387 360 310 354 328 315 337 349 335
    324 323 320 334 359 295 385 292 291 381 399 380 397 369 377 410 407 281 414 247 277 271 272 264 259 237 239 244 243
    275 278 250 246 417 248 394 393 370 365 300 299 364 362 298 312 313 314 353 352 343 327 350 326 319 332 333 348 347
    322 330 338 341 340 342 301 366 401 371 408 375 249 269 238 234 257 273 255 254 245 251 412 372 282 403 396 392 391
    382 389 294 297 311 344 345 318 331 325 321 346 339 351 306 289 400 378 374 415 270 241 231 260 268 276 409 398 290
    304 308 358 316 293 288 284 368 253 256 263 242 274 402 383 357 329 317 307 286 287 266 261 236 303 356 355 405 404
    406 235 267 302 309 265 233 367 296 336 305 373 280 279 419 240 258 229
"""
"""The roots at the even logical indices for length 839, from Table 6.3.3.1-3 of TS 38.211."""


def logical_roots(length: int) -> Int[np.ndarray, " roots"]:
    """The root u at each logical index. In both lengths, u is followed by length - u."""
    even = np.array(_LONG_ROOTS.split(), int) if length == 839 else np.arange(1, length // 2 + 1)
    return np.stack([even, length - even], 1).ravel()


def spacing_for(length: int, subcarrier_spacing_hz: float | None) -> float:
    """The spacing, if the standards allow it with this length. None gives the usual one."""
    if length not in tuple(_SPACINGS_HZ):
        raise InputError(f"A PRACH preamble has a length of 139 or 839, not {length!r}.")
    allowed = _SPACINGS_HZ[length]
    if subcarrier_spacing_hz not in (None, *allowed):
        raise InputError(
            f"A PRACH preamble of length {length} has a subcarrier_spacing_hz of "
            f"{' or '.join(f'{each:g}' for each in sorted(allowed))}, not {subcarrier_spacing_hz!r}."
        )
    return subcarrier_spacing_hz or allowed[0]


def numbering(length: int, root_index: int, cyclic_shift: int, preambles: int) -> tuple[np.ndarray, np.ndarray]:
    """The root u and the shift C_v of each preamble: every shift of one root, then those of the next logical root."""
    check_count("root_index", root_index, 0, length - 2)
    check_count("cyclic_shift", cyclic_shift, 0, length)
    per_root = length // cyclic_shift if cyclic_shift else 1
    check_count(f"With cyclic_shift={cyclic_shift}, the number of preambles", preambles, 1, per_root * (length - 1))
    root, shift = np.divmod(np.arange(preambles), per_root)
    return logical_roots(length)[(root_index + root) % (length - 1)], shift * cyclic_shift


def preamble_spectra(length: int, roots: np.ndarray, shifts: np.ndarray) -> Complex[np.ndarray, "length preambles"]:
    """The DFT of x_u((n + C_v) mod length), which the subcarriers carry. Each entry has modulus 1."""
    time = (np.arange(length)[:, None] + shifts) % length
    return np.fft.fft(np.take_along_axis(zadoff_chu(length, roots), time, 0), axis=0, norm="ortho")


def prach(
    sample_rate_hz: float,
    length: int,
    subcarrier_spacing_hz: float | None = None,
    root_index: int = 0,
    cyclic_shift: int = 0,
    preambles: int | None = None,
    repeats: int = 1,
) -> Waveforms:
    """Preambles without their cyclic prefix, with the middle subcarrier at 0 Hz.

    A shift of a root looks like a delay of that root. The default is therefore every root once, without shifts, which
    suits a recording whose timing is unknown.

    Args:
        sample_rate_hz: at least the length times the spacing.
        length: 139 or 839.
        subcarrier_spacing_hz: by default 15 kHz for 139, and 1.25 kHz for 839.
        root_index: the logical index of the first root.
        cyclic_shift: N_CS, the samples of the sequence between two preambles of one root; 0 takes one from each root.
        preambles: how many; by default every root, or with `cyclic_shift` a cell's 64.
        repeats: how many times the preamble's format sends the sequence.
    """
    spacing_hz = spacing_for(length, subcarrier_spacing_hz)
    require_rate(f"A PRACH preamble of length {length}", sample_rate_hz, length * spacing_hz)
    check_count("repeats", repeats, 1, _MOST_REPEATS)
    if preambles is None:
        preambles = CELL_PREAMBLES if cyclic_shift else length - 1
    roots, shifts = numbering(length, root_index, cyclic_shift, preambles)
    names = tuple(
        f"preamble {index} (root {root}, shift {shift})" if cyclic_shift else f"root {root}"
        for index, (root, shift) in enumerate(zip(roots, shifts, strict=True))
    )
    samples = sampled(preamble_spectra(length, roots, shifts), -(length // 2), sample_rate_hz / spacing_hz, repeats)
    return Waveforms(samples, names, sample_rate_hz, length * spacing_hz, None)
