//! gopark as the only dependency of another crate: what must not compile, and what only another
//! build profile or a shared library can show.

use std::ffi::{CString, c_int, c_void};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs, mem, thread};

use gopark_testkit::{Outcome, in_child};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn sources(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(ROOT).join("tests/downstream").join(folder)).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn stem(source: &Path) -> &str {
    source.file_stem().unwrap().to_str().unwrap()
}

fn folder() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("downstream")
}

/// Builds the library, and every other source as a program, all to abort on a panic. Returns the
/// compiler's messages.
fn built() -> &'static str {
    static BUILT: OnceLock<String> = OnceLock::new();
    BUILT.get_or_init(|| {
        let folder = folder();
        let mut manifest = format!(
            "[package]\nname = 'downstream'\nedition = '2024'\n[workspace]\n\
             [dependencies]\ngopark.path = {ROOT:?}\n[profile.dev]\npanic = 'abort'\ndebug = false\n"
        );
        let library = Path::new(ROOT).join("tests/downstream/library.rs");
        manifest += &format!("[lib]\ncrate-type = ['cdylib']\npath = {library:?}\n");
        for source in sources("rejected").iter().chain(&sources("programs")) {
            manifest += &format!("[[bin]]\nname = {:?}\npath = {source:?}\n", stem(source));
            if let Some(edition) = stem(source).strip_prefix("edition_") {
                manifest += &format!("edition = {edition:?}\n");
            }
        }
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join("Cargo.toml"), manifest).unwrap();
        fs::copy(Path::new(ROOT).join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--offline", "--keep-going", "--message-format=short", "--target-dir=target"]);
        Outcome::of(cargo.current_dir(&folder).env_remove("RUSTFLAGS")).stderr
    })
}

/// Each line that ends in `// error: TEXT` must get an error with that text, and no other any.
#[test]
fn unsound_and_malformed_programs_are_rejected_for_the_right_reason() {
    let messages = built();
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

#[test]
fn a_forgotten_move_is_named_and_no_edit_of_our_macros_suggested() {
    built();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--offline", "--color=never", "--target-dir=target"]);
    cargo.arg("--bin=forgotten_move").env_remove("RUSTFLAGS");
    let messages = Outcome::of(cargo.current_dir(folder())).stderr;
    assert!(
        messages.contains("go!(move || other.send(0))"),
        "{messages}"
    );
    assert!(messages.contains("go!(move || -> usize {"), "{messages}");
    let after_lists = messages.matches("If it borrows, write `move`").count();
    assert_eq!(after_lists, 6, "{messages}");
    assert!(!messages.contains("macros.rs"), "{messages}");
}

fn run(program: &str) -> Outcome {
    let (folder, messages) = (folder(), built());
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
fn a_closure_in_go_takes_only_the_fields_that_it_uses_in_any_edition() {
    let outcome = run("edition_2018");
    outcome.assert_success();
    assert_eq!(outcome.stdout, "a b c kept\n");
}

#[test]
fn waiting_and_selecting_allocate_nothing() {
    let outcome = run("allocations");
    outcome.assert_success();
    assert_eq!(outcome.stdout, "0 allocations\n");
}

#[test]
fn the_hosts_handlers_run_after_a_library_with_a_runtime_is_unloaded() {
    extern "C" fn host(signal: c_int) {
        // SAFETY: `_exit` may be called from a handler.
        unsafe { libc::_exit(100 + signal) }
    }
    let name = format!("target/debug/libdownstream{}", env::consts::DLL_SUFFIX);
    let path = CString::new(folder().join(name).to_str().unwrap()).unwrap();
    // SAFETY: the library has that function, and nothing of it is used after it is unloaded.
    let load_run_and_unload = || unsafe {
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null());
        let run = libc::dlsym(library, c"run_and_drop".as_ptr());
        let run = mem::transmute::<*mut c_void, extern "C" fn() -> u32>(run);
        // A thread that has used a library's thread-locals keeps it loaded until the thread ends.
        assert_eq!(thread::spawn(move || run()).join().unwrap(), 42);
        assert_eq!(libc::dlclose(library), 0);
    };
    let messages = built();
    let outcomes = [libc::SIGSEGV, libc::SIGQUIT].map(|signal| {
        // SAFETY: `host` is async-signal-safe.
        let outcome = in_child(|| unsafe {
            libc::signal(signal, host as *const () as usize);
            load_run_and_unload();
            load_run_and_unload();
            libc::raise(signal);
        });
        (signal, outcome)
    });
    for (signal, outcome) in outcomes {
        assert_eq!(
            outcome.status.code(),
            Some(100 + signal),
            "{outcome:?}\n{messages}"
        );
    }
}
