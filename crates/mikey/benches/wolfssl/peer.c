/* wolfSSL's side of the comparison in main.rs, driven over standard input and output.
 *
 * Every value is one line of hex. The program reads Z, KPAK, the responder's identifier and RSK,
 * and the initiator's identifier, SSK and PVT; then commands, each followed by its values:
 *
 *   open  signed octets, signature, encapsulated data  ->  key, CPU nanoseconds in decimal
 *   seal  key                                          ->  encapsulated data
 *   sign  octets                                       ->  signature
 *
 * Keys are imported once, outside the timing, with all the precomputation that the library offers.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <wolfssl/options.h>
#include <wolfssl/version.h>
#include <wolfssl/wolfcrypt/eccsi.h>
#include <wolfssl/wolfcrypt/sakke.h>

#define MUST(call) must((call), #call)
enum { CAPACITY = 2048, KEY_LEN = 16, POINT_LEN = 257, SIGNATURE_LEN = 129 };

typedef struct {
    byte data[CAPACITY];
    word32 len;
} Value;

static SakkeKey sakke;
static EccsiKey eccsi;
static WC_RNG rng;
static Value initiator;
static mp_int ssk;
static ecc_point *own_pvt;

static void must(int status, const char *call) {
    if (status != 0) {
        fprintf(stderr, "%s failed with %d\n", call, status);
        exit(1);
    }
}

static Value get(void) {
    char line[2 * CAPACITY + 2];
    Value value = {.len = 0};
    MUST(fgets(line, sizeof line, stdin) == NULL);
    while (value.len < CAPACITY && sscanf(line + 2 * value.len, "%2hhx", &value.data[value.len]) == 1)
        value.len++;
    return value;
}

static void put(const byte *data, word32 len) {
    for (word32 i = 0; i < len; i++)
        printf("%02x", data[i]);
    putchar('\n');
}

static long long cpu_nanoseconds(void) {
    struct timespec now;
    MUST(clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now));
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

/* A build without the tables reports that they need no room. */
static void precompute(const Value *id, ecc_point *rsk) {
    word32 len = 0;
    byte *table = NULL;
    MUST(wc_MakeSakkePointI(&sakke, id->data, id->len));
    wc_GenerateSakkePointITable(&sakke, NULL, &len);
    if (len > 0)
        MUST(wc_GenerateSakkePointITable(&sakke, malloc(len), &len));
    len = 0;
    wc_GenerateSakkeRskTable(&sakke, rsk, NULL, &len);
    if (len > 0)
        MUST(wc_GenerateSakkeRskTable(&sakke, rsk, table = malloc(len), &len));
    MUST(wc_SetSakkeRsk(&sakke, rsk, table, len));
}

static void import_keys(void) {
    Value z = get();
    Value kpak = get();
    Value responder = get();
    Value rsk_bytes = get();
    initiator = get();
    Value ssk_bytes = get();
    Value pvt_bytes = get();
    ecc_point *rsk = wc_ecc_new_point();
    int valid = 0;

    MUST(wc_InitRng(&rng));
    MUST(wc_InitSakkeKey_ex(&sakke, 128, ECC_SAKKE_1, NULL, INVALID_DEVID));
    MUST(wc_ImportSakkePublicKey(&sakke, z.data, z.len, 0));
    MUST(wc_DecodeSakkeRsk(&sakke, rsk_bytes.data, rsk_bytes.len, rsk));
    MUST(wc_ValidateSakkeRsk(&sakke, responder.data, responder.len, rsk, &valid));
    MUST(!valid);
    MUST(wc_SetSakkeIdentity(&sakke, responder.data, responder.len));
    precompute(&responder, rsk);

    own_pvt = wc_ecc_new_point();
    MUST(wc_InitEccsiKey(&eccsi, NULL, INVALID_DEVID));
    MUST(wc_ImportEccsiPublicKey(&eccsi, kpak.data, kpak.len, 0));
    MUST(mp_init(&ssk));
    MUST(wc_DecodeEccsiSsk(&eccsi, ssk_bytes.data, ssk_bytes.len, &ssk));
    MUST(wc_DecodeEccsiPvt(&eccsi, pvt_bytes.data, pvt_bytes.len, own_pvt));
    MUST(wc_ValidateEccsiPair(&eccsi, WC_HASH_TYPE_SHA256, initiator.data, initiator.len, &ssk,
                              own_pvt, &valid));
    MUST(!valid);
}

static void name_signer(ecc_point *pvt) {
    byte hash[WC_MAX_DIGEST_SIZE], len = sizeof hash;
    MUST(wc_HashEccsiId(&eccsi, WC_HASH_TYPE_SHA256, initiator.data, initiator.len, pvt, hash, &len));
    MUST(wc_SetEccsiHash(&eccsi, hash, len));
}

static void open_message(void) {
    Value text = get();
    Value signature = get();
    Value sealed = get();
    ecc_point *pvt = wc_ecc_new_point();
    byte *key = sealed.data + POINT_LEN;
    int verified = 0;

    long long start = cpu_nanoseconds();
    MUST(wc_DecodeEccsiPvtFromSig(&eccsi, signature.data, signature.len, pvt));
    name_signer(pvt);
    MUST(wc_VerifyEccsiHash(&eccsi, WC_HASH_TYPE_SHA256, text.data, text.len, signature.data,
                            signature.len, &verified));
    MUST(!verified);
    MUST(wc_DeriveSakkeSSV(&sakke, WC_HASH_TYPE_SHA256, key, KEY_LEN, sealed.data, POINT_LEN));
    long long spent = cpu_nanoseconds() - start;

    put(key, KEY_LEN);
    printf("%lld\n", spent);
    wc_ecc_del_point(pvt);
}

static void seal(void) {
    Value key = get();
    byte sealed[POINT_LEN + KEY_LEN];
    word16 len = POINT_LEN;
    MUST(wc_MakeSakkeEncapsulatedSSV(&sakke, WC_HASH_TYPE_SHA256, key.data, KEY_LEN, sealed, &len));
    memcpy(sealed + POINT_LEN, key.data, KEY_LEN);
    put(sealed, sizeof sealed);
}

static void sign(void) {
    Value text = get();
    byte signature[SIGNATURE_LEN];
    word32 len = sizeof signature;
    name_signer(own_pvt);
    MUST(wc_SetEccsiPair(&eccsi, &ssk, own_pvt));
    MUST(wc_SignEccsiHash(&eccsi, &rng, WC_HASH_TYPE_SHA256, text.data, text.len, signature, &len));
    put(signature, len);
}

int main(void) {
    char command[8];
    setvbuf(stdout, NULL, _IOLBF, 0);
    import_keys();
    puts(LIBWOLFSSL_VERSION_STRING);
    while (fgets(command, sizeof command, stdin) != NULL) {
        if (strcmp(command, "open\n") == 0)
            open_message();
        else if (strcmp(command, "seal\n") == 0)
            seal();
        else if (strcmp(command, "sign\n") == 0)
            sign();
        else
            must(1, "reading a command");
    }
    return 0;
}
