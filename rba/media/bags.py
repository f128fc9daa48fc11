"""Robots' logs, which hold frames that only ROS's tools can get out."""

from pathlib import Path

# The commands that play a bag, and that save the frames of a topic.
ROS_1 = "rosbag play", "rosrun image_view image_saver image:=TOPIC"
ROS_2 = "ros2 bag play", "ros2 run image_view image_saver --ros-args -r image:=TOPIC"
KINDS = (
    (b"#ROSBAG V", "a ROS bag", ROS_1),
    (b"\x89MCAP", "an MCAP file", ROS_2),
    (b"SQLite format 3", "a ROS 2 bag", ROS_2),
)
BAG_SUFFIXES = (".bag", ".mcap", ".db3", ".active")


def describe_bag(path: Path) -> str | None:
    """What it is and how to get its frames, or None for any other file."""
    if path.suffix.lower() not in BAG_SUFFIXES or not path.is_file():
        return None
    try:
        with path.open("rb") as stream:
            head = stream.read(16)
    except OSError:
        return None
    for opening, name, (play, save) in KINDS:
        if head.startswith(opening):
            return (
                f"{path} is {name}, which rba does not read. Save a camera's frames by running `{save}` "
                f"during `{play}`, and pass their folder to `rba search` with --fps."
            )
    return None
