//! The RTR client: the outcome does not depend on how TCP cuts the stream.

use savnet_feeds::rpki::RtrClient;

pub fn check(bytes: &[u8]) {
    let run = |size: usize| {
        let mut client = RtrClient::new(None);
        let mut confirmed = Vec::new();
        let mut outcome = Ok(());
        for chunk in bytes.chunks(size) {
            outcome = client.handle_received(chunk, |_, data| confirmed.push(data));
            if outcome.is_err() {
                break;
            }
        }

        assert!(
            confirmed.first().is_none_or(Option::is_some),
            "the first End of Data has the complete set"
        );
        assert!(!client.timers().refresh.is_zero());
        assert!(!client.timers().retry.is_zero());
        (outcome, confirmed, client.take_output())
    };
    assert_eq!(run(usize::MAX), run(3));
}
