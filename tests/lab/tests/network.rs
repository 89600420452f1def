//! The lab's network, on which the scenarios rely.

use lab::{Network, sandboxed};

#[test]
fn a_new_host_connects_at_its_first_attempt() {
    sandboxed(|| {
        let network = Network::start();
        let server = network.host("server", 1);
        server.serve(80);

        for number in 2..40 {
            let host = network.host(&format!("host{number}"), number);
            assert!(host.connect(server.v4, 80).is_some(), "host {number}");
        }
    });
}
