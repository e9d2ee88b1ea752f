import numpy as np
import pytest
from astropy import units
from astropy.coordinates import Angle
from astropy.table import Table

from cdesb_dask.catalogs.columns.lookup import Lookup
from cdesb_dask.catalogs.columns.names import find_positions
from cdesb_dask.catalogs.columns.positions import Positions, named_positions
from cdesb_dask.catalogs.tables import open_table
from cdesb_dask.errors import InputError

RA, DEC = Angle([10.5, 150.25, 359.0], "deg"), Angle([-0.5, 2.25, -45.0], "deg")
PAIRS_IN_DEGREES = (
    "ra,dec RA_1,DEC_1 ra_dp1,dec_dp1 b.ra,b.dec _RAJ2000,_DEJ2000 RAdeg,DEdeg RA_ICRS,DE_ICRS "
    "ALPHAWIN_J2000,DELTAWIN_J2000 X_WORLD,Y_WORLD coord_ra,coord_dec raMean,decMean ra,decl "
    "right_ascension,declination des_ra,des_dec R.A.,Dec. ra_spec,dec"
)


@pytest.mark.parametrize(
    "columns",
    [
        *(
            dict(zip(p.split(","), (RA.deg, DEC.deg), strict=True))
            for p in PAIRS_IN_DEGREES.split()
        ),
        {"ra_rad": RA.rad, "dec_rad": DEC.rad},
        {"raRad_2": RA.rad, "decRad_2": DEC.rad},
        {"ra_hours": RA.hour, "dec": DEC.deg},
        {"ra": RA.to(units.rad), "dec": DEC.to(units.rad)},
        {"ra": RA.to(units.hourangle), "dec": DEC},
        {"ra": RA.to_string(units.hour, sep=":"), "dec": DEC.to_string(sep=":")},
        {"ra_err": DEC.deg, "dec_err": DEC.deg, "ra_gal": RA.deg, "dec_gal": DEC.deg},
        {"RA_1": np.full(3, np.nan), "DEC_1": np.full(3, np.nan), "RA_2": RA.deg, "DEC_2": DEC.deg},
    ],
    ids=",".join,
)
def test_positions_are_found_and_come_in_degrees(columns):
    table = open_table(Table(columns))
    positions = Positions.find(table)
    np.testing.assert_allclose(positions.degrees(table.read(positions.names)), [RA.deg, DEC.deg])


@pytest.mark.parametrize(
    "names", ["pmra,pmdec", "e_RAJ2000,e_DEJ2000", "dRA,dDec", "PLATE_RA,PLATE_DEC", "RA_1,DEC_2"]
)
def test_other_angles_are_no_positions(names):
    assert Positions.find(open_table(dict.fromkeys(names.split(","), DEC.deg))) is None


def test_a_reader_that_needs_degrees_gets_no_radians():
    columns = dict.fromkeys(["ra_rad", "dec_rad", "ra", "dec"], np.dtype(float))
    assert find_positions(columns) == ["ra", "dec"]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("x", "not two columns"),
        ("x,y,furlong", "not two columns"),
        ("x,w", "no column 'w'"),
        ("y,x", "no position on the sky"),
        ("x,y,rad", "no position on the sky"),
    ],
)
def test_a_wrong_option_is_refused(option, message):
    lookup = Lookup(open_table({"x": RA.deg[1:], "y": DEC.deg[1:]}))
    with pytest.raises(InputError, match=message):
        named_positions(lookup, option.split(","))
