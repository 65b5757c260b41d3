package daemon_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// A goal is a state without which the walks would have shown little.
type goal string

const (
	keyForged            goal = "a stranger forges a bound key's answer"
	waitsTried           goal = "new browsers make the limit's worth of guesses"
	ownBrowserPassed     goal = "the owner's browser logs in after guesses, without a key"
	sessionOutlivedLock  goal = "the owner's session outlives a lock"
	keyPassedLock        goal = "the owner's key logs in under a lock"
	limitHeld            goal = "the right password is refused at the limit"
	failuresForgiven     goal = "a login at the account's level follows failures"
	stoppedAtFormerLevel goal = "all that still works is too little for a change"
	oneNumberTwice       goal = "one number is shown twice for a reset"
	addressUnsettled     goal = "one factor moves the address"
	closingUndone        goal = "a registrar undoes a closing"
	recoveryBegun        goal = "a registrar recovers the account"
	artifactFetched      goal = "an artifact yields its assertion"
	artifactWithheld     goal = "an artifact is fetched after its session ended"
	assertedAfterDate    goal = "two factors open a service after the date"
	statusActive         goal = "the status is active"
	statusAfterLeak      goal = "the status is asked after a compromise"
	statusWithNothing    goal = "the status is asked with no authenticator left"
)

func allowed(c change) goal { return goal("the player may " + c) }
func stopped(c change, l lack) goal {
	return goal(fmt.Sprintf("the player cannot %s without %s", c, l))
}
func asserted(l level) goal { return goal("an assertion says " + l.String()) }

func allGoals() []goal {
	goals := []goal{
		keyForged, waitsTried, ownBrowserPassed, sessionOutlivedLock, keyPassedLock, limitHeld, failuresForgiven,
		stoppedAtFormerLevel, oneNumberTwice, addressUnsettled, closingUndone, recoveryBegun,
		artifactFetched, artifactWithheld, statusActive, statusAfterLeak, statusWithNothing, asserted(1), asserted(2), asserted(3),
		stopped(remove, lacksLevel), stopped(addFactor, lacksLevel), stopped(addPassword, lacksLevel), stopped(setAddress, lacksLevel),
		stopped(changePassword, lacksLevel), stopped(takeBackLoss, lacksLevel), stopped(closeAtOnce, lacksLevel),
		stopped(changePassword, lacksOtherFactor), stopped(addFactor, lacksNewPassword), stopped(reportLoss, lacksProof),
		stopped(acceptInvitation, lacksInvitation), stopped(acceptInvitation, lacksNewPassword), stopped(addFactor, lacksAAL2), assertedAfterDate,
		stopped(addPassword, lacksAAL2), stopped(resetPassword, lacksAAL2),
		stopped(closeAtOnce, lacksAAL2), stopped(closeByMail, lacksMailbox),
		stopped(closeAtOnce, lacksRegistrar), stopped(resetPassword, lacksRegistrar),
		stopped(resetPassword, lacksSecondThing), stopped(resetPassword, lacksMailbox),
	}
	for _, c := range allChanges() {
		goals = append(goals, allowed(c), stopped(c, lacksSession))
	}
	return goals
}

// unplayed are the signer socket's routes that no walk takes, each with the reason.
func unplayed() map[string]string {
	const frontEnds = "it serves the front end's own keys and secrets, and takes no subscriber or session"
	return map[string]string{
		"GET /v1/radius/secrets":                   "it takes no subscriber or session",
		"POST /v1/radius/drops":                    "it takes no subscriber or session",
		"POST /v1/radius/logins":                   "it takes no session and leaves none, so it can change no account; package radiusidp tests its guesses",
		"GET /v1/delegated-keys/{key}":             frontEnds,
		"POST /v1/delegated-keys/{key}/signatures": frontEnds,
		"POST /v1/secrets/encrypt":                 frontEnds,
		"POST /v1/secrets/decrypt":                 frontEnds,
		"POST /v1/secrets/reencrypt":               frontEnds,
	}
}

// A tally counts what all the walks reached. A route counts only when it succeeds.
type tally struct {
	goals  map[goal]int
	routes map[string]int
	// served are the signer socket's routes, as the server lists them.
	served []string
}

func (r *rig) signerRoutes() (routes []string) {
	type description struct {
		Paths map[string]map[string]struct{ Tags []string }
	}
	for path, operations := range insist[description](r, signer("GET /v1/openapi.json", ""), none{}).Paths {
		for method, operation := range operations {
			if slices.Contains(operation.Tags, "signer") {
				routes = append(routes, strings.ToUpper(method)+" "+path)
			}
		}
	}
	return slices.Sorted(slices.Values(routes))
}

func (all *tally) check(t *testing.T) {
	for _, g := range allGoals() {
		if all.goals[g] == 0 {
			t.Errorf("no walk reached the state where %s", g)
		}
		t.Logf("%5d  %s", all.goals[g], g)
	}
	for _, route := range all.served {
		if _, excused := unplayed()[route]; excused == (all.routes[route] > 0) {
			t.Errorf("%s succeeded %d times: either a move plays it, or unplayed gives the reason", route, all.routes[route])
		}
		t.Logf("%5d  %s", all.routes[route], route)
	}
	for route := range unplayed() {
		if !slices.Contains(all.served, route) {
			t.Errorf("unplayed lists %s, which the signer socket does not serve", route)
		}
	}
}
