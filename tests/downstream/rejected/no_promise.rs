fn main() {
    let _ = gopark::Runtime::new(); // error: call to unsafe function
    let _ = gopark::Runtime::builder().build(); // error: call to unsafe function
}
