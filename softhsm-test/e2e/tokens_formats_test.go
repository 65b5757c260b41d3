package e2e

import "testing"

// The files are model-written.
func TestTokensFromVendorsFormatsGiveOathtoolsCodes(t *testing.T) {
	t.Parallel()
	const longSeed = tokenSeed + "313233343536373839303132"
	a := start(t)
	for _, c := range []struct {
		serial, file, warning string
		oathtool              []string
	}{
		{
			"oath", "oath, " + longSeed + ", totp, 8, 60\n", "algorithm SHA256 was assumed for 1 token; --algorithm states it",
			[]string{"--totp=sha256", "-d8", "-s60", longSeed},
		},
		{"7000001", "7000001,,640," + tokenSeed + ",,2026-01-05T09:00:00,\n", "digits 6 was assumed", []string{"-c640", tokenSeed}},
	} {
		contains(t, a.run(t, "token", "import", tokenInput(t, c.file)).ok(t), "1 imported", c.warning)
		if got := tokenHolder(t, a, "holder-"+c.serial, c.serial)(tokenCodes(t, c.oathtool...)[0]); got != 2 {
			t.Errorf("%s reached %s", c.serial, got)
		}
	}
	bare := tokenInput(t, "serial,hex seed,type\nbare,"+longSeed+",hotp\n")
	contains(t, a.run(t, "token", "import", bare, "--dry-run", "--json").ok(t), `"assumed"`, "usually means SHA256", `"--counter"`)
	if out := a.run(t, "token", "import", bare, "--algorithm=sha256", "--digits=6", "--counter=0").ok(t); out != "1 imported, 0 already present, 0 skipped.\n" {
		t.Errorf("with every flag:\n%s", out)
	}
	a.run(t, "token", "import", a.keep(t, "batch.DPX", "unreadable")).fails(t, "DPX file", "nothing was imported")
}
