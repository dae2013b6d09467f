/* One libsrtp stream, driven over a pipe.
 *
 *     endpoint SUITE KEY_AND_SALT MKI SSRC ROC
 *
 * Key and MKI are hex. Each line of input is an operation and a packet in hex. The answer is
 * libsrtp's status, the stream's ROC afterwards, and the resulting packet.
 */

#include <srtp2/srtp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int from_hex(const char *text, unsigned char *bytes)
{
    int len = 0;
    while (sscanf(text + 2 * len, "%2hhx", &bytes[len]) == 1)
        len++;
    return len;
}

static void set_suite(const char *suite, srtp_policy_t *policy)
{
    /* SRTCP keeps the long tag under SHA1_32 (RFC 4568 6.2.2). */
    srtp_crypto_policy_set_aes_cm_128_hmac_sha1_80(&policy->rtp);
    srtp_crypto_policy_set_aes_cm_128_hmac_sha1_80(&policy->rtcp);
    if (strcmp(suite, "AES_CM_128_HMAC_SHA1_32") == 0) {
        srtp_crypto_policy_set_aes_cm_128_hmac_sha1_32(&policy->rtp);
    } else if (strcmp(suite, "AEAD_AES_128_GCM") == 0) {
        srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy->rtp);
        srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy->rtcp);
    } else if (strcmp(suite, "AEAD_AES_256_GCM") == 0) {
        srtp_crypto_policy_set_aes_gcm_256_16_auth(&policy->rtp);
        srtp_crypto_policy_set_aes_gcm_256_16_auth(&policy->rtcp);
    }
}

static srtp_err_status_t apply(srtp_t session, const char *operation, void *packet, int *len,
                               unsigned int use_mki)
{
    if (strcmp(operation, "protect") == 0)
        return srtp_protect_mki(session, packet, len, use_mki, 0);
    if (strcmp(operation, "unprotect") == 0)
        return srtp_unprotect_mki(session, packet, len, use_mki);
    if (strcmp(operation, "protect_rtcp") == 0)
        return srtp_protect_rtcp_mki(session, packet, len, use_mki, 0);
    if (strcmp(operation, "unprotect_rtcp") == 0)
        return srtp_unprotect_rtcp_mki(session, packet, len, use_mki);
    return srtp_err_status_no_such_op;
}

int main(int argc, char **argv)
{
    unsigned char key[64], mki[8];
    srtp_master_key_t master = {.key = key, .mki_id = mki}, *masters = &master;
    srtp_policy_t policy = {.keys = &masters, .num_master_keys = 1};
    srtp_t session;

    if (argc != 6)
        return 2;
    set_suite(argv[1], &policy);
    from_hex(argv[2], key);
    master.mki_size = from_hex(argv[3], mki);
    policy.ssrc = (srtp_ssrc_t){ssrc_specific, strtoul(argv[4], NULL, 10)};
    uint32_t roc = strtoul(argv[5], NULL, 10);
    if (srtp_init() || srtp_create(&session, &policy) ||
        srtp_set_stream_roc(session, policy.ssrc.value, roc))
        return 1;

    char operation[16], text[4097];
    _Alignas(4) unsigned char packet[2048 + SRTP_MAX_TRAILER_LEN + 4];
    while (scanf("%15s %4096s", operation, text) == 2) {
        int len = from_hex(text, packet);
        srtp_err_status_t status = apply(session, operation, packet, &len, master.mki_size > 0);
        srtp_get_stream_roc(session, policy.ssrc.value, &roc);
        printf("%d %u ", status, roc);
        for (int at = 0; at < len; at++)
            printf("%02x", packet[at]);
        printf("\n");
        fflush(stdout);
    }
    return 0;
}
