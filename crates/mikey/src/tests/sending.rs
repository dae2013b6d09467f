//! What the builder and the lab KMS make.

use mcx_keys::{CsId, guk_id};

use super::*;

#[test]
fn every_key_type_arrives_clear_or_hidden() {
    for key_type in KeyType::ALL {
        for (builder, uri) in [
            (builder(key_type), Some(ENGINE)),
            (builder(key_type).hide_identities(), None),
        ] {
            let message = to_server(&builder);
            let opened = server().open(&message, []).unwrap();
            let id = KeyId::new(key_type, 0x0123_4567);
            assert_eq!(
                (opened.key_type, opened.key_id, &opened.key),
                (key_type, id, &key())
            );
            let salted = key_type == KeyType::Gmk;
            assert_eq!(
                opened.csb_id,
                if salted {
                    guk_id(&key(), id, SERVER)
                } else {
                    id
                }
            );
            assert_eq!(opened.initiator.uri(), uri);
            assert_eq!(message.windows(4).any(|w| w == b"sip:"), uri.is_some());
            assert_eq!(opened.timestamp.unix(), NOW);
            assert_eq!(opened.deviations, []);
        }
    }
}

#[test]
fn key_parameters_arrive_in_both_layouts() {
    let parameters = KeyParameters {
        revoked: true,
        activation: Some(NOW + 60),
        expiry: Some(0xff_ffff_ffff),
        text: "Löschzug\n2".into(),
        groups: vec![GROUP.into(), "sip:police@example.org".into()],
    };
    for (layout, deviations) in [
        (Layout::Ts33180, vec![]),
        (Layout::Ts33179, vec![Deviation::Ts33179KeyParameters]),
    ] {
        let message = to_server(&builder(KeyType::Mkfc).parameters(parameters.clone(), layout));
        let opened = server().open(&message, []).unwrap();
        assert_eq!(opened.parameters.as_ref(), Some(&parameters));
        assert_eq!(opened.deviations, deviations);
    }
}

#[test]
fn every_map_type_arrives_with_the_policy_that_it_uses() {
    let srtp = SrtpSession {
        policy: 0,
        ssrc: 0xcafe,
        roc: 9,
    };
    let generic = GenericSession {
        has_index: true,
        session_data: vec![3; 10],
        ..GenericSession::srtp(CsId::CSK, &[1; 4])
    };
    for map in [
        SessionMap::Empty,
        SessionMap::SrtpId(vec![srtp]),
        SessionMap::GenericId(vec![generic]),
    ] {
        let unused = SecurityPolicy {
            number: 1,
            ..SecurityPolicy::private_call()
        };
        let builder = builder(KeyType::Pck)
            .sessions(map.clone())
            .request_verification();
        let message = to_server(&builder.policy(unused).policy(SecurityPolicy::group_call()));
        let opened = server().open(&message, []).unwrap();
        assert!(opened.wants_verification);
        assert_eq!(opened.policies[1], SecurityPolicy::group_call());
        assert_eq!((opened.sessions, opened.policies.len()), (map, 2));
    }
}

#[test]
fn what_does_not_fit_is_refused() {
    let refusal = |builder: MessageBuilder| {
        builder
            .build(&engine(), &SERVER_KEYS.identity().recipient(), &mut rng())
            .unwrap_err()
    };
    let with = |key_type, change: fn(&mut KeyParameters)| {
        let mut parameters = KeyParameters::default();
        change(&mut parameters);
        refusal(builder(key_type).parameters(parameters, Layout::Ts33180))
    };
    assert_eq!(
        with(KeyType::Gmk, |p| p.expiry = Some(1 << 40)),
        BuildError::TooLarge("expiry time")
    );
    assert_eq!(
        with(KeyType::Gmk, |p| p.text = "x".repeat(65_400)),
        BuildError::TooLarge("message")
    );
    assert_eq!(
        with(KeyType::Gmk, |p| p.groups = vec![GROUP.into(); 256]),
        BuildError::TooLarge("number of groups")
    );
    assert_eq!(
        with(KeyType::Gmk, |p| p.groups = vec![String::new()]),
        BuildError::GroupUri
    );
    assert_eq!(
        with(KeyType::Csk, |p| p.groups = vec![GROUP.into()]),
        BuildError::GroupsNotAllowed
    );
    let id = KeyId(0x7000_0000);
    let untyped = MessageBuilder::new(id, &key(), &[5; 16].into(), Timestamp::from_unix(NOW));
    assert_eq!(refusal(untyped), BuildError::UnknownKeyType(id));
}

#[test]
fn a_key_with_a_short_w_is_drawn_again() {
    let identity = SERVER_KEYS.identity();
    let sakke =
        mcx_ibc::sakke::Recipient::new(identity.kms().encryption_key(), &identity.identifier());
    let draws = |seed| {
        let mut rng = StdRng::seed_from_u64(seed);
        [(); 2].map(|()| {
            let mut key = [0; 16];
            rand::Rng::fill_bytes(&mut rng, &mut key);
            key
        })
    };
    let seed = (0..10_000)
        .find(|&seed| sakke.has_short_w(&draws(seed)[0]))
        .unwrap();
    let drawn = identity
        .recipient()
        .draw_key(&mut StdRng::seed_from_u64(seed));
    assert_eq!(*drawn.expose(), draws(seed)[1]);
}

#[test]
fn issued_keys_validate_for_their_owner_alone() {
    let kms = KMS.certificate();
    let copy = KmsCertificate::new(kms.uri(), MONTH, 0, &kms.z(), &kms.kpak()).unwrap();
    assert_eq!(&copy, lab(kms.uri(), MONTH, 1).certificate());
    assert_ne!(&copy, lab(kms.uri(), MONTH, 2).certificate());
    let validate = |period, signer: &Signer| {
        let signing = (&signer.expose_ssk()[..], &signer.pvt()[..]);
        KeySet::new(
            &copy,
            SERVER,
            period,
            &*SERVER_KEYS.expose_rsk(),
            Some(signing),
        )
    };
    let own = SERVER_KEYS.signer().unwrap();
    assert_eq!(
        validate(PERIOD, own).unwrap().identity(),
        SERVER_KEYS.identity()
    );
    assert!(
        validate(PERIOD + 1, own)
            .unwrap_err()
            .to_string()
            .contains("RSK")
    );
    assert!(
        validate(PERIOD, &engine())
            .unwrap_err()
            .to_string()
            .contains("SSK")
    );
    assert_eq!(
        KmsCertificate::new("kms", 0, 0, &kms.z(), &kms.kpak()),
        Err(KeyError::ZeroPeriod)
    );
    assert_eq!(KMS.identity("a\nb", PERIOD), Err(KeyError::Uri("user")));
}

#[test]
fn debug_output_shows_no_secret() {
    let opened = server().open(&to_server(&full_builder()), []).unwrap();
    let shown = format!("{:?}", (&*KMS, server(), engine(), full_builder(), opened)).to_lowercase();
    for secret in [
        &key().expose()[..],
        &engine().expose_ssk()[..],
        &SERVER_KEYS.expose_rsk()[1..],
    ] {
        assert!(!shown.contains(&hex::encode(&secret[..6])));
        assert!(!shown.contains(format!("{:?}", &secret[..6]).trim_matches(['[', ']'])));
    }
}

#[test]
fn an_error_message_has_the_layout_of_the_rfc() {
    let refused = to_server(&builder(KeyType::Csk));
    let error = Keyring::default().open(&refused, []).unwrap_err();
    let later = Timestamp::from_unix(NOW + 9);
    let mut answer = ErrorMessage::answering(&refused, error.error_number(), later);
    let expected = ["01060501212345670001", "0c00eef4508000000000", "00070000"];
    assert_eq!(hex::encode(answer.to_bytes().unwrap()), expected.concat());

    answer.errors.push(ErrorNumber::INVALID_POLICY_PARAMETER);
    answer.policies.push(SecurityPolicy::group_call());
    assert_eq!(ErrorMessage::parse(&answer.to_bytes().unwrap()), Ok(answer));
    let to_junk = ErrorMessage::answering(b"?", ErrorNumber::UNSPECIFIED, later);
    assert_eq!((to_junk.csb_id, to_junk.timestamp), (KeyId(0), later));
}

#[test]
fn timestamps_cross_the_wrap_of_2036() {
    for seconds in [0, NOW, 2_085_978_495, 2_085_978_496, 4_000_000_000] {
        assert_eq!(Timestamp::from_unix(seconds).unix(), seconds);
    }
    assert_eq!(Timestamp::from_unix(2_085_978_496).ntp(), 0);
}
