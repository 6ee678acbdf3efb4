"""What the Monte Carlo keeps of a particle on its way, and notes of it on each plane."""

from fastkf._lanes import Record, Slot, Slots

FLYING, STOPPED, GONE = 0.0, 1.0, 2.0
CROSSING = ("x", "y", "dx", "dy", "dz", "p", "t", "plane")


class Flight(Record):
    """The caller gives and gets one such row of numbers a track."""

    position = Slots(3)  # mm
    direction = Slots(3)  # a unit vector
    kinetic = Slot()  # GeV
    charge = Slot()
    layer = Slot()
    volume = Slot()  # its layer's, or an inset's
    reach = Slot()  # mm; the longest that its next step may be
    time = Slot()  # ns
    steps = Slot()
    crossings = Slot()
    fate = Slot()


SLOTS = Flight.offsets()
