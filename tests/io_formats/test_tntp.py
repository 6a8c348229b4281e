"""Road networks as the public collection and its users write them."""

import gzip

import numpy as np
import pytest

from torchfp.io import FileFormatError, FileFormatWarning, read_tntp

NET = """<NUMBER OF ZONES>\t\t2\t\t
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<ORIGINAL HEADER>~ \tTail\tHead\tCapacity (veh/h)\t;
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t2146237932\t0\t2\t0.0\t0.15\t4\t0\t0\t1\t;
\t2146237932\t2\t100\t3\t5\t1.5E-01\t4.5\t0\t10\t1\t;
\t2146237932\t2\t1\t4\t6\t0.5\t0\t0\t0\t1;
\t2\t1\t50\t5\t7\t0\t0\t0\t0\t1\t;
"""
TRIPS = """<TOTAL OD FLOW> 17.5
<END OF METADATA>
~ a remark
Origin \t1
    1 :   4.0;    2 :  10.5;  77 : 0.0;
Origin 77

Origin 2
 1 : 3 ;
"""


@pytest.fixture
def read(tmp_path):
    def read(net=NET, trips=TRIPS, **options):
        (tmp_path / "net_a_net.tntp").write_text(net)
        (tmp_path / "net_a_trips.tntp").write_text(trips)
        return read_tntp(tmp_path / "net_a_net.tntp", **options)

    return read


def check(network):
    assert network.nodes.tolist() == [1, 2, 2146237932] and network.is_centroid.tolist() == [True, True, False]
    assert (network.tails.tolist(), network.heads.tolist()) == ([0, 2, 2, 1], [2, 1, 1, 0])
    assert network.origins.tolist() == [0, 1] and network.demand.tolist() == [[0, 10.5, 0], [3, 0, 0]]
    np.testing.assert_allclose(network.times(np.full(4, 200.0)), [0, 5 * (1 + 0.15 * 2**4.5), 9, 7])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text,
        lambda text: text.replace(";", ""),
        lambda text: text.replace("\n", ";\n"),
        lambda text: text.replace("\t", "  ").lower(),
        lambda text: text.replace(";\n", "; ~ checked\n"),
        lambda text: text.replace(" :", ","),
        lambda text: text.replace("link_type\t;", "link_type\t; as of May"),
        lambda text: text.replace("\t1\n", "1 "),
    ],
)
def test_spellings(read, respell):
    check(read(respell(NET), respell(TRIPS)))


def test_packed_files_from_windows(tmp_path):
    for name, text in ("net", NET), ("trips", TRIPS):
        (tmp_path / f"a_{name}.tntp.gz").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode("utf-16")))
    check(read_tntp(tmp_path / "a_net.tntp.gz"))


def test_a_header_gives_the_order_of_the_columns(read):
    network = read(NET.replace("length\tfree_flow_time", "free_flow_time\tlength").replace("\t0\t2\t", "\t9\t2\t"))
    assert network.free_flow_time.tolist() == [2, 3, 4, 5]


def test_factors_come_from_the_argument_then_the_trips_then_the_links(read):
    net, trips = "<TOLL FACTOR> 1\n<DISTANCE FACTOR> 0.5\n" + NET, "<TOLL FACTOR> 2\n" + TRIPS
    assert read().surcharge.tolist() == [0, 0, 0, 0]
    assert read(net).surcharge.tolist() == [1, 11.5, 2, 2.5]
    assert read(net, trips).surcharge.tolist() == [1, 21.5, 2, 2.5]
    assert read(net, trips, toll_factor=3, distance_factor=0).surcharge.tolist() == [0, 30, 0, 0]


def test_shortest_paths_take_the_cheaper_parallel_link_and_pass_no_centroid(read):
    costs = read().least_costs(np.array([0.0, 5, 2, 7]))
    assert (costs[0, 1], costs[0, 2], costs[1, 0], costs[1, 2]) == (2, 0, 7, np.inf)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t100\t", "\t-100\t", r"net.tntp: line 9: capacity must be a number that is not negative, but is '-100'"),
        ("4.5", "4,5", r"net.tntp: line 9: power .* '4,5'; write it with a decimal point"),
        ("4.5", "inf", r"net.tntp: line 9: power must be finite"),
        ("\t100\t", "\t\t", r"net.tntp: line 9 has an empty field"),
        ("\t7\t0\t0\t0\t0\t1\t;", "", r"net.tntp: line 11: a link needs init_node"),
        ("\t1;\n", "\t1;", r"net.tntp: line 10: .* follows the semicolon"),
        ("\t2\t1\t50", "\t2.5\t1\t50", r"net.tntp: line 11: init_node must be the whole number of a node"),
        ("NODE> 3", "NODE> three", r"net.tntp: line 2: <FIRST THRU NODE> must be a number"),
        ("10.5", "10,5", r"trips.tntp: line 5: the number of trips .* '10,5'"),
        ("1 : 3 ;", "1 : 3 ; 2 :", r"trips.tntp: line 9: '2 :' is not of the form"),
        ("Origin \t1", "", r"trips.tntp: line 5: trips begin with a line such as 'Origin 1'"),
        ("77 : 0.0", "77 : 2", r"trips.tntp: line 5: no link starts or ends at node 77. unreachable='drop'"),
        ("1 : 3", "2146237932 : 3", r"trips.tntp: line 9: no path leads from node 2 to node 2146237932 without"),
        (NET, TRIPS, r"net.tntp: line 4 starts a table of trips"),
        (TRIPS, "Origin 1\n1 : 5;", r"trips.tntp: there are no trips between different zones"),
        (TRIPS, "Origin 8\n9 : 5;", r"trips.tntp: line 2: .* the trips of another network"),
    ],
    ids=range(16),
)
def test_errors_name_the_file_and_the_line(read, old, new, message):
    with pytest.raises(FileFormatError, match=message):
        read(NET.replace(old, new), TRIPS.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message", "links", "trips"),
    [
        ("LINKS> 4", "LINKS> 5", "<NUMBER OF LINKS> is 5, but the file has 4", 4, 13.5),
        ("17.5", "20", "<TOTAL OD FLOW> is 20, but the trips add up to 17.5", 4, 13.5),
        ("\t100\t", "\t0\t", "closed, and were left out: line 9", 3, 13.5),
        ("\t4\t6\t", "\t4\tinf\t", "closed, and were left out: line 10", 3, 13.5),
        ("\t10\t1\t;", ";", "from the left: line 9", 4, 13.5),
        ("1 :   4.0", "2 : 4", "added up: line 5", 4, 17.5),
        ("1 : 3", "77 : 3", "3 trips without a path were left out; the first are on line 9", 4, 10.5),
    ],
)
def test_what_is_assumed_is_told(read, old, new, message, links, trips):
    with pytest.warns(FileFormatWarning, match=message):
        network = read(NET.replace(old, new), TRIPS.replace(old, new), unreachable="drop")
    assert (len(network.tails), network.demand.sum()) == (links, trips)
