//! The RTR client: the outcome does not depend on how TCP cuts the stream.

use savnet_feeds::rpki::RtrClient;

pub fn check(bytes: &[u8]) {
    let run = |size: usize| {
        let (mut client, mut confirmed) = (RtrClient::new(None), Vec::new());
        let outcome = bytes
            .chunks(size)
            .try_for_each(|chunk| client.handle_received(chunk, |_, data| confirmed.push(data)));
        assert!(
            confirmed.first().is_none_or(Option::is_some),
            "the first End of Data has the whole set"
        );
        assert!(!client.timers().refresh.is_zero() && !client.timers().retry.is_zero());
        (outcome, confirmed, client.take_output())
    };
    assert_eq!(run(usize::MAX), run(3));
}
