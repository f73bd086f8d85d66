from dataclasses import replace

import numpy as np
import pytest

from ekf_slam_ros.report.advice import things_to_do
from ekf_slam_ros.report.contents import report_of
from ekf_slam_ros.report.page import write_report
from ekf_slam_ros.report.truth import against_truth
from ekf_slam_ros.sim.drive import START_TIME, simulate
from ekf_slam_ros.slam.team.team import Team
from support.announced import announce
from support.browser import evaluate
from support.runs import OUTDOORS, SMALL, run, true_map_file

HOSTILE = "</script><script>document.title='run'</script>$\\x{$"
PROBE = """
const get = (id) => document.getElementById(id), picture = () => get("map").toDataURL();
const pictures = [picture()];
get("zoom-in").click(); pictures.push(picture());
get("map").dispatchEvent(new WheelEvent("wheel", {deltaY: -1})); pictures.push(picture());
get("time").value = 10; get("time").dispatchEvent(new Event("input")); pictures.push(picture());
document.querySelector("[name=GPS]").click(); pictures.push(picture());
document.querySelector("[name=GPS]").click();
const clock = get("clock").textContent;
get("time").value = get("time").max; get("fit").click();
return {
  views: new Set(pictures).size, restored: picture() == pictures[0], clock,
  layers: [...get("layers").children].map((label) => label.textContent),
  images: [...document.images].filter((image) => image.naturalWidth).map((image) => image.id),
  title: document.title, verdict: get("verdict").textContent,
  overflows: document.body.scrollWidth > innerWidth,
};
"""


def told(drive, parameters=None, truth=True, **options):
    result = run(drive, parameters, trace=True, **options)
    return report_of(result, HOSTILE, {"": drive.truth} if truth else {})


def test_a_browser_zooms_and_steps_the_map_and_shows_users_text_as_text(tmp_path):
    report, page = told(simulate(OUTDOORS, 0), smooth=True), tmp_path / "report.html"
    report.map.landmarks[0].id = HOSTILE
    report.summary["findings"].append({"level": "check", "text": HOSTILE})
    write_report(page, report)
    assert "://" not in page.read_text()
    seen, errors = evaluate(page, PROBE)
    assert not errors
    assert (seen["views"], seen["restored"], seen["clock"]) == (5, True, "10.0 s")
    assert seen["layers"] == [
        "estimate",
        "smoothed",
        "odometry",
        "GPS",
        "truth",
        "landmarks",
        "ellipses",
    ]
    assert seen["images"] == ["truth", "uncertainty", "innovations", "calibration", "correlations"]
    assert seen["title"].startswith(HOSTILE)
    assert HOSTILE in seen["verdict"]
    assert not seen["overflows"]
    assert "no moved tag" in page.read_text()


def test_it_answers_three_questions_first_and_says_what_to_do(tmp_path):
    given = {"markers.range_stddev": 0.01, "markers.bearing_stddev": 0.002}
    write_report(page := tmp_path / "report.html", told(simulate(SMALL, 0), given, truth=False))
    script = """
    const texts = (query) => [...document.querySelectorAll(query)].map((item) => item.textContent);
    return [texts("h2").slice(0, 3), texts("#advice li")];
    """
    (questions, steps), _ = evaluate(page, script)
    assert questions == ["Can I rely on it?", "What changed?", "What should I do?"]
    assert any("noise" in step for step in steps)


def test_a_remedy_is_the_advice_and_what_did_no_harm_gets_none():
    findings = [
        {"level": "bad", "cause": "sensor_axes", "remedy": {"markers.optical": True}},
        {"level": "good", "cause": "doubt", "remedy": None},
    ]
    assert things_to_do(findings) == ["Set 'markers.optical: true'."]


CHANGES_PROBE = """
const get = (id) => document.getElementById(id), picture = () => get("map").toDataURL();
const toggled = () => { document.querySelector("[name=changes]").click(); return picture() };
const marked = [10, 30].map((time) => { get("time").value = time; return toggled() != toggled() });
return {
  marked, text: get("changes").textContent, second: document.querySelectorAll("h2")[1].textContent,
  first: [...get("changes").querySelectorAll("tr")[1].cells].map((cell) => cell.textContent),
  overflows: document.body.scrollWidth > innerWidth,
};
"""


def test_changes_are_listed_and_marked_from_when_they_were_found(tmp_path, monkeypatch):
    def finish(team, _):
        announce(team.health, team.world.home, START_TIME + 20)
        team.health.change(START_TIME + 21, HOSTILE, 6, 0.0, HOSTILE)
        team.health.unmapped_ids[HOSTILE * 5] = 9

    monkeypatch.setattr(Team, "finish", finish)
    write_report(page := tmp_path / "report.html", told(simulate(SMALL, 0)))
    seen, errors = evaluate(page, CHANGES_PROBE)
    assert (errors, seen["overflows"]) == ([], False)
    assert (seen["second"], seen["marked"]) == ("What changed?", [False, True])
    assert seen["first"] == [
        "20.0\xa0s",
        "1",
        "moved",
        "landmark 1 has moved 0.80 m; mapped it anew",
    ]
    for words in ("No longer seen: 4 at (", f"map: 7777 (40 times), {HOSTILE * 5} (9 times)."):
        assert words in seen["text"]


@pytest.mark.parametrize(
    "parameters", [{"sensors": []}, {"datum": [1.0, 2.0, 0.0]}, {"mode": "mapping"}]
)
def test_a_bare_run_has_a_page_too(parameters, tmp_path):
    write_report(tmp_path / "report.html", told(simulate(SMALL, 0), parameters))
    assert evaluate(tmp_path / "report.html", "return 1") == [1, []]


def test_the_truth_shows_a_covariance_that_is_too_small():
    (finding,) = against_truth(told(simulate(SMALL, 0), {"initial_pose": [3.0, 0, 0]}).robots[0])
    assert finding.level == "bad"
    assert "covariance is too small" in finding.text


def test_the_truth_is_moved_only_if_nothing_sets_the_frame(tmp_path):
    drive = simulate(replace(SMALL, start=(5.0, 3.0, 1.0)), 0)
    reports = told(drive), told(drive, {"map.load": true_map_file(drive, tmp_path)})
    assert [report.is_truth_moved for report in reports] == [True, False]
    assert all(report.robots[0].scores()["path_error"] < 0.15 for report in reports)


def test_a_truth_on_another_clock_is_named():
    drive = simulate(SMALL, 0)
    report = report_of(run(drive, trace=True), "", {"": drive.truth + np.array([1e6, 0, 0, 0])})
    assert any("use one clock" in item.text for item in against_truth(report.robots[0]))
