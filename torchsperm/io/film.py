"""Frames as a GIF, or as one HTML page that holds all it needs.

matplotlib's own page links a stylesheet on the network for its buttons, and its GIF has a new palette in each frame,
which flickers and compresses badly.
"""

import base64
import html
import io
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from string import Template

import numpy as np
from PIL import Image

from torchsperm.errors import InputError
from torchsperm.io.files import write_bytes

FILM_FORMATS = ("gif", "html")
_FRAME_MS, _LAST_FRAME_MS = 80, 1500
_PALETTE_FRAMES = 6
_NEARLY_WHITE = 247

_PAGE = Template("""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>$title</title>
<link rel="icon" href="data:,">
<style>
body { max-width: ${width}px; margin: 0 auto; padding: 8px; font: 16px system-ui, sans-serif; background: white; }
img { display: block; max-width: 100%; max-height: max(240px, 100vh - 110px); margin: auto; }
div { display: flex; gap: 12px; margin: 8px 0; }
button { width: 5em; height: 44px; font: inherit; }
input { flex: 1; min-width: 0; accent-color: #0072B2; }
p { margin: 0; text-align: center; font-variant-numeric: tabular-nums; }
</style>
</head>
<body>
<img id="picture" alt="$title">
<div>
<button id="play">Play</button>
<input id="slider" type="range" min="0" max="$last" value="0" aria-label="Time" autocomplete="off">
</div>
<p id="caption"></p>
<noscript>This animation needs JavaScript.</noscript>
<script>
const captions = $captions;
const pictures = $pictures;
const [picture, play, slider, caption] = ["picture", "play", "slider", "caption"].map(
  id => document.getElementById(id));
let timer = null;
function show(index) {
  slider.value = index;
  picture.src = "data:image/webp;base64," + pictures[index];
  caption.textContent = captions[index];
  slider.setAttribute("aria-valuetext", captions[index]);
}
function run(playing) {
  clearTimeout(timer);
  play.textContent = playing ? "Pause" : "Play";
  const index = Number(slider.value);
  const advance = () => { show((index + 1) % pictures.length); run(true); };
  timer = playing ? setTimeout(advance, index === $last ? $last_frame_ms : $frame_ms) : null;
}
play.onclick = () => run(timer === null);
slider.oninput = () => { run(false); show(Number(slider.value)); };
show(0);
run(!matchMedia("(prefers-reduced-motion: reduce)").matches);
</script>
</body>
</html>
""")


@dataclass(frozen=True)
class Film:
    """`frame(index)` draws the RGB picture that `captions[index]` describes."""

    title: str
    captions: Sequence[str]
    frame: Callable[[int], Image.Image]


def check_film_path(path: Path) -> None:
    """Refuse what cannot be written, before any frame is drawn."""
    if path.suffix[1:].lower() not in FILM_FORMATS:
        raise InputError(f"An animation is written as .gif or .html, and {path} ends in neither.")
    if path.exists():
        raise InputError(f"{path} already exists, and results are never overwritten.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")


def save_film(film: Film, path: Path) -> None:
    """Write a new file atomically, in the format of its suffix."""
    check_film_path(path)
    encode = _as_gif if path.suffix.lower() == ".gif" else _as_page
    write_bytes(path, encode(film))


def _as_gif(film: Film) -> bytes:
    count = len(film.captions)
    samples = [film.frame(part * (count - 1) // _PALETTE_FRAMES) for part in range(1, _PALETTE_FRAMES + 1)]
    width, height = samples[0].size
    strip = Image.frombytes("RGB", (width, height * len(samples)), b"".join(sample.tobytes() for sample in samples))
    # One colour stays free to mark the pixels that do not change.
    palette = strip.quantize(255, Image.Quantize.MAXCOVERAGE)
    # Pillow matches colours to 6 bits, and would give the white ground any tint that is near.
    colours = np.array(palette.getpalette(), dtype=np.uint8).reshape(-1, 3)
    colours[colours.min(axis=1) >= _NEARLY_WHITE] = 255
    palette.putpalette(colours.tobytes())
    frames = (film.frame(index).quantize(palette=palette, dither=Image.Dither.NONE) for index in range(count))
    durations = [_FRAME_MS] * (count - 1) + [_LAST_FRAME_MS]
    encoded = io.BytesIO()
    next(frames).save(encoded, "gif", save_all=True, append_images=frames, duration=durations, loop=0)
    return encoded.getvalue()


def _as_page(film: Film) -> bytes:
    pictures = []
    for index in range(len(film.captions)):
        frame, encoded = film.frame(index), io.BytesIO()
        frame.save(encoded, "webp", quality=80, method=2)
        pictures.append(base64.b64encode(encoded.getvalue()).decode())
    page = _PAGE.substitute(
        title=html.escape(film.title),
        width=frame.width,
        last=len(pictures) - 1,
        captions=json.dumps(list(film.captions)),
        pictures=json.dumps(pictures),
        frame_ms=_FRAME_MS,
        last_frame_ms=_LAST_FRAME_MS,
    )
    return page.encode("utf-8")
