# Sourced by the other scripts: makes a virtual environment in the checkout and activates it.
# PYTHON names the interpreter to build it from, and WHEELS a list of other ROS wheels than Jazzy's.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

fail() {
    echo "error: $*" >&2
    exit 2
}

# use_environment SUFFIX EXTRAS [PIP ARGUMENTS...]
use_environment() {
    local suffix=$1 extras=$2 python=${PYTHON:-python3} venv_options=()
    shift 2
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
        fail "$python is not Python 3.10 or later; name one that is in PYTHON"

    if [[ -n ${ROS_DISTRO:-} ]]; then
        # The ROS wheels would shadow the sourced ROS, whose modules need the system's numpy.
        local numpy
        numpy=$("$python" -c 'import rclpy, numpy; print(numpy.__version__)') ||
            fail "ROS_DISTRO is $ROS_DISTRO, but $python cannot import rclpy; set PYTHON to ROS's"
        suffix=$suffix-$ROS_DISTRO
        venv_options=(--system-site-packages)
        set -- "$@" "numpy==$numpy"
    elif [[ $(uname -sm) != "Linux x86_64" ]]; then
        fail "ROS 2 has wheels only for x86_64 Linux; source a ROS 2 installation first"
    elif [[ -n ${WHEELS:-} ]]; then
        set -- "$@" --requirement "$WHEELS"
    else
        extras=ros${extras:+,$extras}
    fi

    local venv=$ROOT/.venv$suffix
    if [[ ! -x $venv/bin/pip ]]; then
        "$python" -m venv "${venv_options[@]}" "$venv" ||
            fail "cannot make $venv (on Debian and Ubuntu: apt install python3-venv)"
    fi
    export VIRTUAL_ENV=$venv PATH=$venv/bin:$PATH
    install_once --editable "$ROOT${extras:+[$extras]}" "$@"
}

# Runs pip unless it has already succeeded with these arguments and requirements.
install_once() {
    local digest stamp
    digest=$({ echo "$@"; cat "$ROOT"/{setup.py,package.xml} "$ROOT"/requirements/*; } | cksum)
    stamp=$VIRTUAL_ENV/installed-${digest%% *}
    [[ -e $stamp ]] && return
    echo "Installing into $VIRTUAL_ENV (once; this takes a minute or two)" >&2
    python -m pip install --quiet --disable-pip-version-check "$@" >&2 || return
    touch "$stamp"
}

# Adds the extra `lidar`, from wheels only, and leaves numpy as it is. map_closures asks for a numpy
# below 2.3, whose annotations mypy rejects, but runs with later ones. So it comes without its
# dependencies: those of kiss-icp cover all that the example uses.
install_lidar_extra() {
    local requirements
    mapfile -t requirements < <(python -c '
from importlib.metadata import requires
for line in requires("rcd_ros"):
    requirement, _, marker = line.partition(";")
    if "lidar" in marker:
        print(requirement)')
    install_once --only-binary :all: --no-deps "${requirements[@]}" &&
        install_once --only-binary :all: --no-warn-conflicts kiss-icp
}
