//! gopark as the only dependency of another crate: what must not compile, and what only another
//! build profile can show.

use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs};

use gopark_testkit::Outcome;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn sources(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(ROOT).join("tests/downstream").join(folder)).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn stem(source: &Path) -> &str {
    source.file_stem().unwrap().to_str().unwrap()
}

/// Builds every source as a program that aborts on a panic. Returns the crate's folder and the
/// compiler's messages.
fn built() -> &'static (PathBuf, String) {
    static BUILT: OnceLock<(PathBuf, String)> = OnceLock::new();
    BUILT.get_or_init(|| {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("downstream");
        let mut manifest = format!(
            "[package]\nname = 'downstream'\nedition = '2024'\n[workspace]\n\
             [dependencies]\ngopark.path = {ROOT:?}\n[profile.dev]\npanic = 'abort'\ndebug = false\n"
        );
        for source in sources("rejected").iter().chain(&sources("programs")) {
            manifest += &format!("[[bin]]\nname = {:?}\npath = {source:?}\n", stem(source));
        }
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join("Cargo.toml"), manifest).unwrap();
        fs::copy(Path::new(ROOT).join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--offline", "--keep-going", "--message-format=short", "--target-dir=target"]);
        let messages = Outcome::of(cargo.current_dir(&folder).env_remove("RUSTFLAGS")).stderr;
        (folder, messages)
    })
}

/// Each line that ends in `// error: TEXT` must get an error with that text, and no other any.
#[test]
fn unsound_and_malformed_programs_are_rejected_for_the_right_reason() {
    let (_, messages) = built();
    for source in sources("rejected") {
        let text = fs::read_to_string(&source).unwrap();
        assert!(text.contains("// error: "), "{source:?} expects no error");
        for (number, line) in (1..).zip(text.lines()) {
            let place = format!("rejected/{}.rs:{number}:", stem(&source));
            let mut errors = messages
                .lines()
                .filter(|message| message.contains(&place) && message.contains("error"));
            match line.split_once("// error: ") {
                Some((_, expected)) => assert!(
                    errors.any(|error| error.contains(expected)),
                    "{place}\n{messages}"
                ),
                None => assert_eq!(errors.next(), None),
            }
        }
    }
}

fn run(program: &str) -> Outcome {
    let (folder, messages) = built();
    assert!(
        !messages.contains(&format!("programs/{program}.rs")),
        "{messages}"
    );
    Outcome::of(Command::new(folder.join("target/debug").join(program)).env("RUST_BACKTRACE", "0"))
}

#[test]
fn a_build_that_aborts_on_panic_runs_and_names_the_goroutine() {
    let outcome = run("aborting");
    assert_eq!(outcome.stdout, "sum 6\n", "{outcome:?}");
    assert_eq!(outcome.status.signal(), Some(libc::SIGABRT));
    assert!(
        outcome.stderr.contains("\"doomed\" (spawned at"),
        "{outcome:?}"
    );
}

#[test]
fn waiting_and_selecting_allocate_nothing() {
    let outcome = run("allocations");
    outcome.assert_success();
    assert_eq!(outcome.stdout, "0 allocations\n");
}
