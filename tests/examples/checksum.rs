//! The `checksum` example, on trees made here.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use gopark_testkit::example;

use crate::finish;

/// The published SHA-256 digests of no bytes, of `abc`, and of a million times `a`.
const EMPTY: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
const ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
const MILLION_A: &str = "cdc76e5c9914fb9281a1c7e284d73e67f1809a48a497200e046d39ccc7112cd0";

/// A scratch directory, in which the example runs.
struct Tree(PathBuf);

impl Tree {
    fn new(name: &str) -> Tree {
        let root = std::env::temp_dir().join(format!("gopark-{name}-{}", std::process::id()));
        fs::create_dir(&root).unwrap();
        Tree(root)
    }

    fn file(&self, name: impl AsRef<[u8]>, contents: &str) {
        let path = self.0.join(OsStr::from_bytes(name.as_ref()));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    fn checksum_to(&self, stdout: impl Into<Stdio>, args: &[&str]) -> Output {
        let mut command = Command::new(example("checksum"));
        finish(command.current_dir(&self.0).args(args).stdout(stdout))
    }

    fn checksum(&self, args: &[&str]) -> Output {
        self.checksum_to(Stdio::piped(), args)
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        // A failure here must not hide that of the test.
        let _ = fs::remove_dir_all(&self.0);
    }
}

#[track_caller]
fn assert_prints(output: &Output, status: i32, expected: impl AsRef<[u8]>) {
    let show = |bytes: &[u8]| bytes.escape_ascii().to_string();
    assert_eq!(show(&output.stdout), show(expected.as_ref()));
    assert_eq!(output.status.code(), Some(status), "{output:?}");
}

fn complaints(output: &Output) -> String {
    String::from_utf8(output.stderr.clone()).unwrap()
}

#[test]
fn files_come_in_order_of_name_however_long_each_takes() {
    let tree = Tree::new("order");
    tree.file("d/a/big", &"a".repeat(1_000_000));
    let mut expected = format!("{MILLION_A}  d/a/big\n");
    // More than the pipeline holds at once.
    for n in 0..1200 {
        let (contents, digest) = [("", EMPTY), ("abc", ABC)][n % 2];
        tree.file(format!("d/b{n:04}"), contents);
        expected += &format!("{digest}  d/b{n:04}\n");
    }
    assert_prints(&tree.checksum(&["d"]), 0, expected);
}

#[test]
fn odd_names_are_written_as_sha256sum_writes_them() {
    let tree = Tree::new("names");
    let names: [(&[u8], &str, &[u8]); 6] = [
        (b"a\\b", "\\", br"a\\b"),
        (b"b\nc", "\\", br"b\nc"),
        (b"c\rd", "\\", br"c\rd"),
        (b"d\t *e ", "", b"d\t *e "),
        ("é日".as_bytes(), "", "é日".as_bytes()),
        (b"\xff\xfe", "", b"\xff\xfe"),
    ];
    let mut expected = Vec::new();
    for (name, mark, written) in names {
        tree.file(name, "abc");
        expected.extend([format!("{mark}{ABC}  ./").as_bytes(), written, b"\n"].concat());
    }
    assert_prints(&tree.checksum(&["."]), 0, expected);
}

#[test]
fn links_pipes_and_sockets_are_skipped() {
    let tree = Tree::new("special");
    tree.file("d/file", "abc");
    for (target, link) in [("file", "d/alias"), (".", "d/loop"), ("gone", "d/broken")] {
        symlink(target, tree.0.join(link)).unwrap();
    }
    let _socket = UnixListener::bind(tree.0.join("d/socket")).unwrap();
    let made = finish(Command::new("mkfifo").arg(tree.0.join("d/fifo")));
    assert!(made.status.success());
    assert_prints(&tree.checksum(&["d"]), 0, format!("{ABC}  d/file\n"));
    assert_prints(&tree.checksum(&["d/fifo"]), 0, "");
}

#[test]
fn paths_start_with_the_argument_as_it_was_given() {
    let tree = Tree::new("roots");
    tree.file("d/file", "abc");
    symlink("d", tree.0.join("to-dir")).unwrap();
    symlink("d/file", tree.0.join("to-file")).unwrap();
    for (root, path) in [
        ("d/", "d/file"),
        ("./d/../d", "./d/../d/file"),
        ("d/file", "d/file"),
        ("to-dir", "to-dir/file"),
        ("to-file", "to-file"),
    ] {
        assert_prints(&tree.checksum(&[root]), 0, format!("{ABC}  {path}\n"));
    }
}

#[test]
fn what_cannot_be_read_is_reported_and_the_rest_is_done() {
    let tree = Tree::new("errors");
    tree.file("file", "abc");
    let output = tree.checksum(&["no\nsuch", "file"]);
    assert_prints(&output, 1, format!("{ABC}  file\n"));
    assert!(complaints(&output).starts_with(r#"checksum: "no\nsuch": No such file"#));

    if cfg!(target_os = "linux") {
        // A regular file that not even root can read: nothing is mapped at its start.
        let output = tree.checksum(&["/proc/self/mem", "file"]);
        assert_prints(&output, 1, format!("{ABC}  file\n"));
        assert!(complaints(&output).starts_with(r#"checksum: "/proc/self/mem": "#));
    }
}

#[test]
fn no_argument_gets_the_usage() {
    let output = Tree::new("usage").checksum(&[]);
    assert_prints(&output, 2, "");
    assert!(complaints(&output).starts_with("usage: checksum DIR"));
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let tree = Tree::new("pipe");
    // More output than a pipe holds, in case another test's child briefly shares the reader.
    (0..400).for_each(|n| tree.file(format!("{n:0200}"), ""));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = tree.checksum_to(writer, &["."]);
    assert_prints(&output, 141, "");
    assert_eq!(complaints(&output), "");
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_an_error() {
    let tree = Tree::new("full");
    tree.file("file", "");
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    let output = tree.checksum_to(full, &["."]);
    assert_prints(&output, 1, "");
    assert!(complaints(&output).starts_with("checksum: write error: No space left"));
}
