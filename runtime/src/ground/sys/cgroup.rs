//! The CPU quota of the process's control group, in either version of cgroups.

use std::fs;
use std::path::{Component, Path, PathBuf};

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    Two,
}

/// The tightest quota of the group and its ancestors, in CPUs, rounded up. Every path is taken to
/// be under `root`.
pub(super) fn cpu_quota(root: &Path) -> Option<usize> {
    let groups = read(&root.join("proc/self/cgroup"))?;
    let mounts = read(&root.join("proc/self/mountinfo"))?;
    // A controller that is mounted as version 1 is absent from version 2.
    let (version, group) = [Version::One, Version::Two]
        .into_iter()
        .find_map(|version| Some((version, find_group(&groups, version)?)))?;
    let quotas = mounts.lines().filter_map(|line| {
        let (top, mount_point) = parse_mount(line, version)?;
        let mount_point = root.join(mount_point.strip_prefix("/").ok()?);
        let below = group.strip_prefix(top).ok()?;
        // A group outside the process's cgroup namespace is not under this mount.
        if below.components().any(|part| part == Component::ParentDir) {
            return None;
        }
        let quota = |group| read_quota(&mount_point.join(group), version);
        below.ancestors().filter_map(quota).min()
    });
    quotas.min()
}

/// Some other mount's name may not be UTF-8.
fn read(path: &Path) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

fn lists_cpu(list: &str) -> bool {
    list.split(',').any(|name| name == "cpu")
}

/// Each line is `ID:CONTROLLERS:PATH`.
fn find_group(groups: &str, version: Version) -> Option<&Path> {
    groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let matches = match version {
            Version::One => lists_cpu(controllers),
            Version::Two => controllers.is_empty(),
        };
        matches.then_some(Path::new(path))
    })
}

/// The group at the top of a mount, and where it is mounted. The line is
/// `ID PARENT DEVICE TOP MOUNT_POINT ... - TYPE SOURCE OPTIONS`.
fn parse_mount(line: &str, version: Version) -> Option<(PathBuf, PathBuf)> {
    let (mount, filesystem) = line.split_once(" - ")?;
    let mut filesystem = filesystem.split(' ');
    let (kind, options) = (filesystem.next()?, filesystem.nth(1)?);
    let matches = match version {
        Version::One => kind == "cgroup" && lists_cpu(options),
        Version::Two => kind == "cgroup2",
    };
    let mut paths = mount.split(' ').skip(3).map(unescape);
    matches.then(|| paths.next().zip(paths.next()))?
}

fn unescape(path: &str) -> PathBuf {
    let path = path.replace(r"\040", " ").replace(r"\011", "\t");
    path.replace(r"\012", "\n").replace(r"\134", r"\").into()
}

/// A group with no quota has `max` or `-1` for one.
fn read_quota(group: &Path, version: Version) -> Option<usize> {
    let file = |name| read(&group.join(name));
    let text = match version {
        Version::One => file("cpu.cfs_quota_us")? + " " + &file("cpu.cfs_period_us")?,
        Version::Two => file("cpu.max")?,
    };
    let mut numbers = text
        .split_whitespace()
        .map(|word| word.parse::<usize>().ok());
    let (quota, period) = (numbers.next()??, numbers.next()??);
    (period > 0).then(|| quota.div_ceil(period))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::{env, fs, process};

    const V2: &str = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
                      30 22 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw\n";

    fn quota(groups: &str, mounts: &str, files: &[(&str, &str)]) -> Option<usize> {
        static CALLS: AtomicUsize = AtomicUsize::new(0);
        let call = CALLS.fetch_add(1, Relaxed);
        let root = env::temp_dir().join(format!("gopark-cgroup-{}-{call}", process::id()));
        let proc = [
            ("proc/self/cgroup", groups),
            ("proc/self/mountinfo", mounts),
        ];
        for (path, text) in proc.iter().chain(files) {
            let path = root.join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let quota = super::cpu_quota(&root);
        fs::remove_dir_all(root).unwrap();
        quota
    }

    #[test]
    fn a_quota_is_rounded_up() {
        let of = |text| quota("0::/\n", V2, &[("cg/cpu.max", text)]);
        assert_eq!(of("150000 100000\n"), Some(2));
        assert_eq!(of("300000 100000\n"), Some(3));
        assert_eq!(of("1000 100000\n"), Some(1));
        for none in ["max 100000\n", "", "1", "1 0", "-1 100000", "x y"] {
            assert_eq!(of(none), None, "{none:?}");
        }
    }

    #[test]
    fn the_tightest_quota_on_the_way_up_counts() {
        let files = [
            ("cg/a/cpu.max", "250000 100000\n"),
            ("cg/a/b/cpu.max", "max 100000\n"),
            ("cg/a/b/c:d/cpu.max", "800000 100000\n"),
            ("cg/other/cpu.max", "100000 100000\n"),
            ("cpu.max", "100000 100000\n"),
        ];
        assert_eq!(quota("0::/a/b/c:d\n", V2, &files), Some(3));
        assert_eq!(quota("0::/../cg/other\n", V2, &files), None);
    }

    #[test]
    fn version_1_is_found_in_a_container_that_mounts_only_its_own_group() {
        let groups = "5:cpuset:/other\n4:cpu,cpuacct:/docker/x\n0::/\n";
        let mounts = format!(
            "{V2}31 22 0:27 /docker/x /set rw - cgroup cgroup rw,cpuset\n\
             32 22 0:28 /docker/x /v\\0401 rw - cgroup cgroup rw,cpu,cpuacct\n"
        );
        let of = |text| {
            let period = ("v 1/cpu.cfs_period_us", "100000\n");
            quota(groups, &mounts, &[("v 1/cpu.cfs_quota_us", text), period])
        };
        assert_eq!((of("350000\n"), of("-1\n")), (Some(4), None));
    }

    #[test]
    fn missing_or_malformed_files_mean_no_quota() {
        let files = [("cg/cpu.max", "100000 100000\n")];
        assert_eq!(quota("", V2, &files), None);
        assert_eq!(quota("0::/\n", "x - cgroup2 a b\n - \n", &files), None);
        assert_eq!(quota("0::/\n", V2, &[]), None);
    }
}
