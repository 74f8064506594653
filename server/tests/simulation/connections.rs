//! Who is let in, which real sockets on one machine cannot show.

use perdure_server::clients::Peer;

use crate::simulation::Simulation;

#[test]
fn protected_mode_keeps_other_machines_out_until_there_is_a_password_or_it_is_off() {
    for change in ["requirepass secret", "protected-mode no"] {
        let (mut server, local) = Simulation::started(&[]);
        let remote = || Peer { is_local: false, ..Peer::default() };
        assert!(server.real.connect(remote()).unwrap_err().starts_with("-DENIED"));
        assert_eq!(server.ask(local, &format!("CONFIG SET {change}")), "OK");
        assert!(server.real.connect(remote()).is_ok(), "{change}");
    }
}
