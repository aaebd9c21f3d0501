"""Every view, by its name in the model file."""

from rfpca_cli.screening.views.general.distance import Distance
from rfpca_cli.screening.views.general.lines import Lines
from rfpca_cli.screening.views.general.places import Places
from rfpca_cli.screening.views.general.whole import Whole
from rfpca_cli.screening.views.pictures.appearance import WholePicture
from rfpca_cli.screening.views.pictures.background import Background
from rfpca_cli.screening.views.pictures.lighting import Lighting
from rfpca_cli.screening.views.pictures.network import Network
from rfpca_cli.screening.views.pictures.position import Position
from rfpca_cli.screening.views.pictures.streaks import Streaks
from rfpca_cli.screening.views.protocol import TrainableView
from rfpca_cli.screening.views.recordings.bands import Bands
from rfpca_cli.screening.views.recordings.length import Length
from rfpca_cli.screening.views.recordings.samples import Details

# They are asked to explain an item in this order, so the most specific reasons come first.
VIEWS: dict[str, type[TrainableView]] = {
    "length": Length,  # padding makes a short recording odd to the other views too
    "lighting": Lighting,
    "position": Position,
    "background": Background,
    "samples": Details,
    "bands": Bands,
    "lines": Lines,
    "distance": Distance,
    "whole": Whole,
    "streaks": Streaks,
    "network": Network,
    "appearance": WholePicture,
    "places": Places,  # explains every item
}
