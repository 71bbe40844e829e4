"""The loop of an effector with motors. It obeys live commands only, and prints where a drive would act.

Optional arguments: the addresses of the daemon's commands and feedback sockets.
"""

import sys

from bci_rt import Effector

LIMBS = {"hand": 3}  # as in the daemon's task.limbs
SWITCH = "grasp"  # its limb of 0 dimensions, if it has one

closed = False  # real hardware reads its gripper, which may still hold something

with Effector(*sys.argv[1:3], live_only=True) as effector:  # a rehearsal or a replay moves nothing
    while True:
        # The first limb waits for the next command, and the others get their parts of the same one.
        steps = {limb: effector.delta(limb, dimensions) for limb, dimensions in LIMBS.items()}
        print(f"still: {effector.reason}" if effector.reason else f"move by {steps}")
        if SWITCH in effector.switches and effector.switch(SWITCH, closed) != closed:  # no fault ever changes it
            closed = not closed
            print("close the gripper" if closed else "open the gripper")
