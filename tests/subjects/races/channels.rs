// Boxes go through an unbounded, a bounded and a rendezvous channel.
use std::hint::black_box;
use std::sync::mpsc::{channel, sync_channel};
use std::thread;

static mut SHARED: u64 = 0;

fn main() {
    let (first, from_first) = channel();
    let ((second, from_second), (third, from_third)) = (sync_channel(4), sync_channel(0));
    for first in [first.clone(), first] {
        thread::spawn(move || (0..200u64).for_each(|item| first.send(Box::new(item)).unwrap()));
    }
    thread::spawn(move || from_first.iter().for_each(|item| second.send(vec![*item; 9]).unwrap()));
    let last = thread::spawn(move || {
        from_second.iter().for_each(|items| third.send(items).unwrap());
        let third = (!cfg!(racy)).then_some(third);
        unsafe { SHARED = 1 }; // race on SHARED
        drop(third);
    });
    assert_eq!(from_third.iter().count(), 400);
    black_box(unsafe { SHARED }); // race on SHARED
    last.join().unwrap();
}
