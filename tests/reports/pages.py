"""Reading a report as its reader would."""

import base64
import io
from html.parser import HTMLParser

import numpy as np
from PIL import Image


class Page(HTMLParser):
    """A report's visible text, its warnings, its tags and its pictures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self._words, self._hidden = [], [], [], False
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self._words).split())
        self.top = self.text.split("Methods", 1)[1].split("Results", 1)[0]

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self._hidden = tag in ("script", "style")
        if tag == "img":
            self.images.append(dict(attrs))

    def handle_data(self, data):
        if not self._hidden:
            self._words.append(data)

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
