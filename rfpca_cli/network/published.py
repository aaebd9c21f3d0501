"""Which network is used, and where its makers publish it."""

NAME = "facebook/dinov2-small"
FILE = "model.safetensors"
# A fixed revision, so that the weights of every model can still be had if the makers publish others.
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
MEGABYTES = 88
WHERE_FROM = f"Get https://huggingface.co/{NAME}/resolve/main/{FILE} on any machine, and give its path with --network."
