/* protect KEY MKI PACKET...: prints each RTP or RTCP packet as libsrtp protects it. All in hex. */

#include <srtp2/srtp.h>
#include <stdio.h>

static int unhex(const char *text, unsigned char *out, int room) {
    int len = 0;
    while (len < room && sscanf(text + 2 * len, "%2hhx", out + len) == 1)
        len++;
    return len;
}

int main(int argc, char **argv) {
    unsigned char key[28], mki[8];
    if (argc < 3 || unhex(argv[1], key, sizeof key) != sizeof key)
        return 2;
    srtp_master_key_t master = {key, mki, unhex(argv[2], mki, sizeof mki)}, *masters[] = {&master};
    srtp_policy_t policy = {.ssrc.type = ssrc_any_outbound, .keys = masters, .num_master_keys = 1};
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
    srtp_t session;
    if (srtp_init() || srtp_create(&session, &policy))
        return 3;
    for (int arg = 3; arg < argc; arg++) {
        _Alignas(4) unsigned char packet[2048];
        int len = unhex(argv[arg], packet, 1500);
        int is_rtcp = packet[1] >= 192 && packet[1] <= 223;
        if ((is_rtcp ? srtp_protect_rtcp_mki : srtp_protect_mki)(session, packet, &len, 1, 0))
            return 4;
        for (int at = 0; at < len; at++)
            printf("%02x", packet[at]);
        putchar('\n');
    }
    return 0;
}
