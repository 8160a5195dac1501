"""Reading a report as its reader would."""

import base64
import io
import shlex
from html.parser import HTMLParser

import numpy as np
from PIL import Image


class Page(HTMLParser):
    """A report's text, folded or not; its summary and its warnings; its tags and its pictures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.links = [], [], []
        self._words, self._section, self._hidden = [], None, False
        self.feed(path.read_text(encoding="utf-8"))
        self.text = self.section()
        self.summary, self.top = self.section("summary"), self.section("warnings")

    def section(self, name=None):
        """The text of the section with this id, or of all."""
        words = " ".join(text for section, text in self._words if name in (None, section))
        return " ".join(words.split())

    @property
    def commands(self):
        """The arguments of each command that saves a figure."""
        texts = (text for _, text in self._words if text.startswith("surfbayes-figure "))
        return [shlex.split(text)[1:] for text in texts]

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self._hidden, attrs = tag in ("script", "style"), dict(attrs)
        if tag == "section":
            self._section = attrs.get("id")
        elif tag == "img":
            self.images.append(attrs)
        elif tag == "a":
            self.links.append(attrs["href"])

    def handle_data(self, data):
        if not self._hidden:
            self._words.append((self._section, data))

    def pictures(self, title, view):
        """The pixels of each picture with this title and view, in the page's order."""
        return [
            np.asarray(Image.open(io.BytesIO(base64.b64decode(image["src"].split(",")[1]))), int)
            for image in self.images
            if image["alt"].startswith(title) and image["alt"].endswith(view)
        ]


def warm(pixels):
    return pixels[..., 0] > pixels[..., 2] + 70


def cool(pixels):
    return pixels[..., 2] > pixels[..., 0] + 70
