use gopark::{Runtime, go};

#[unsafe(no_mangle)]
pub extern "C" fn run_and_drop() -> u32 {
    let builder = Runtime::builder().dump_on_sigquit(true);
    // SAFETY: no goroutine holds a thread-bound value across a call that may park.
    let runtime = unsafe { builder.build() }.unwrap();
    runtime.run(|| go!(|| 6 * 7).join().unwrap())
}
