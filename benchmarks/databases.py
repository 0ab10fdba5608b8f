"""The scan of a whole release of COMPADRE, whose path the variable BIGDEMOG_COMPADRE gives."""

import os

import bigdemog as bd


class Compadre:
    timeout, number, repeat, rounds, warmup_time = 600, 1, 1, 1, 0

    def setup(self):
        if "BIGDEMOG_COMPADRE" not in os.environ:
            raise NotImplementedError
        self.path = os.environ["BIGDEMOG_COMPADRE"]
        bd.read_compadre(self.path)

    def time_cached_read(self):
        bd.read_compadre(self.path)

    def time_scan_on_two_workers(self):
        bd.scan(bd.read_compadre(self.path), workers=2)
