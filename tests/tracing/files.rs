//! What becomes of the file that a trace replaces.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::{env, thread};

use gopark_testkit::{in_child_with, runtime, watchdog};

use crate::support::{Folder, Trace, make_fifo, ping_pong};

#[test]
fn the_earlier_file_stays_whole_until_a_new_one_takes_its_place_and_mode() {
    let folder = Folder::new();
    let (path, link) = (folder.join("t.json"), folder.join("link.json"));
    fs::write(&path, "earlier").unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
    symlink("t.json", &link).unwrap();
    let (runtime, other) = (runtime(1), runtime(1));
    runtime.handle().start_trace(&link).unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), "earlier");

    let reader = File::open(&path).unwrap();
    watchdog(move || {
        runtime.run(|| ());
        assert_eq!(io::read_to_string(reader).unwrap(), "earlier");
        assert!(!Trace::read(&path).runs_of("main").is_empty() && link.is_symlink());
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o640);
        other
            .handle()
            .start_trace(path.with_file_name("other.json"))
            .unwrap();
        let error = other.handle().snapshot_trace(&path).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ResourceBusy);
    });
    assert_eq!(fs::read_dir(folder.join("")).unwrap().count(), 3);
}

#[test]
fn a_write_that_fails_leaves_the_earlier_file_and_nothing_else() {
    let folder = Folder::new();
    let path = folder.join("t.json");
    let _ = fs::write(&path, "earlier");
    let outcome = in_child_with(&[("GOPARK_TRACE", path.to_str().unwrap())], || {
        // SAFETY: it takes no pointer.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        rlimit::Resource::FSIZE.set(2000, 2000).unwrap();
        runtime(1).run(|| ping_pong(50));
    });
    assert!(
        outcome.stderr.contains("cannot write a trace"),
        "{outcome:?}"
    );
    assert_eq!(fs::read_to_string(path).unwrap(), "earlier");
    assert_eq!(fs::read_dir(folder.join("")).unwrap().count(), 1);
}

#[test]
fn a_relative_path_and_a_dangling_link_lead_where_they_did_at_the_start() {
    let folder = Folder::new();
    let _ = symlink("target.json", folder.join("link.json"));
    let outcome = in_child_with(&[("FOLDER", folder.join("").to_str().unwrap())], || {
        env::set_current_dir(env::var("FOLDER").unwrap()).unwrap();
        let runtime = runtime(1);
        runtime.handle().start_trace("link.json").unwrap();
        fs::create_dir("deeper").unwrap();
        env::set_current_dir("deeper").unwrap();
        runtime.run(|| ());
    });
    outcome.assert_success();
    assert!(
        !Trace::read(folder.join("target.json"))
            .runs_of("main")
            .is_empty()
    );
}

#[test]
fn a_pipe_is_written_to_and_a_folder_is_refused() {
    let folder = Folder::new();
    let (pipe, directory) = (folder.join("pipe.json"), folder.join("folder.json"));
    make_fifo(&pipe);
    fs::create_dir(&directory).unwrap();
    watchdog(move || {
        let runtime = runtime(1);
        let error = runtime.handle().start_trace(directory).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::IsADirectory);
        thread::scope(|scope| {
            let reader = scope.spawn(|| Trace::read(&pipe));
            runtime.handle().start_trace(&pipe).unwrap();
            runtime.handle().stop_trace().unwrap();
            assert_eq!(reader.join().unwrap().header()["procs"], 1);
        });
        assert!(pipe.metadata().unwrap().file_type().is_fifo());
    });
}
