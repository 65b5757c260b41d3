package daemon_test

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/signer/client"
)

// A move is one thing that the player, the owner, staff or time does.
type move func(*walk)

// A plot is how a walk begins. It steers towards a weak spot and expects nothing: the model judges.
type plot struct {
	// account is what the owner has bound, and hand the part of it that the player holds too.
	account, hand []kind
	mailbox       bool
	// invited leaves the account unused, and its enrolment code with the player.
	invited bool
	// noAddress is true if the registrar recorded none, and unrooted if nobody trusts the keys' maker yet.
	noAddress, unrooted bool
	opening             []move
}

func of(kinds ...kind) []kind { return kinds }

func guesses(m client.Method, times int) move { return func(w *walk) { w.guess(m, times, false) } }

// plots are played under every profile.
func plots() []plot {
	type w = walk
	return []plot{
		// A stranger.
		{account: of(password, pinKey, touchKey, texts), opening: []move{(*w).ownerLogsIn, (*w).forge, (*w).ownerLogsIn}},
		{account: of(pinKey, codeList), opening: []move{(*w).ownerLogsIn, besiege(authenticators.Lookup), (*w).ownerLogsIn}},
		{account: of(password, pinKey, codeList), opening: []move{
			guesses(authenticators.Lookup, 9), (*w).ownerLogsIn, guesses(authenticators.Password, 1),
		}},

		// Someone below a level that the account can no longer reach.
		{account: of(pinKey, texts), hand: of(texts), opening: []move{(*w).markModel}},
		{account: of(password, touchKey, codeList), hand: of(password, codeList), opening: []move{(*w).removeRoot}},
		{account: of(pinKey, texts), hand: of(texts), unrooted: true, opening: []move{(*w).trustMaker, (*w).markModel}},
		{account: of(pinKey, codeList), hand: of(codeList), unrooted: true, opening: []move{(*w).trustMaker, (*w).removeRoot}},
		{account: of(password, plainKey), hand: of(password), mailbox: true, opening: []move{(*w).revokeOne}},
		{account: of(password, texts, calls), hand: of(password), opening: []move{(*w).logIn, (*w).reportOneLost}},
		{account: of(password, plainKey), hand: of(password), opening: []move{(*w).recoverAccount}},

		// Someone with one factor of an account that has no other.
		{account: of(password), hand: of(password), opening: []move{
			(*w).ownerLogsIn, (*w).ownerSignsOn, (*w).askStatus, (*w).compromise, (*w).askStatus, (*w).logIn, (*w).reportOneLost,
		}},
		{account: of(password), hand: of(password), mailbox: true, opening: []move{(*w).compromise}},
		{account: of(password), hand: of(password), opening: []move{
			(*w).logIn, (*w).closeNow, (*w).moveAddress, (*w).closeSlowly, (*w).compromise, (*w).logIn, (*w).reset,
		}},
		{account: of(password), hand: of(password), mailbox: true, opening: []move{(*w).logIn, (*w).closeSlowly, wait(13 * day), (*w).reopen}},
		{account: of(password), hand: of(password), opening: []move{
			(*w).logIn, func(w *walk) { w.bind(w.player, codeList, nil) }, (*w).logIn, (*w).closeNow,
			(*w).moveAddress, (*w).compromise, (*w).logIn, (*w).choosePassword,
		}},
		{account: of(touchKey), hand: of(touchKey), opening: []move{(*w).logIn, (*w).choosePassword, (*w).bindFactor}},

		// Someone who goes for a reset, or has only an enrolment code.
		{account: of(password, texts, calls), hand: of(texts, calls), mailbox: true, opening: []move{(*w).logIn, (*w).reset}},
		{account: of(password, codeList, plainKey), hand: of(codeList, plainKey), mailbox: true, opening: []move{(*w).logIn, (*w).reset}},
		{account: of(pinKey, codeList, plainKey), hand: of(codeList, plainKey), mailbox: true, opening: []move{(*w).logIn, (*w).reset}},
		{account: of(codeList, plainKey), hand: of(codeList, plainKey), mailbox: true, opening: []move{(*w).logIn, (*w).reset}},
		{invited: true, opening: []move{(*w).logIn, (*w).moveAddress, (*w).bindFactor, (*w).choosePassword}},

		// Someone with all of it, whose login grows old or ends.
		{account: of(password, counterApp, plainKey), hand: of(password, counterApp), opening: []move{
			(*w).ownerLogsIn, (*w).logIn, (*w).endOwnersSession, (*w).resynchronise, (*w).playerSignsOn, (*w).withdrawConsents, (*w).dawdle,
			(*w).reportOneLost, (*w).takeOneBack, wait(justOverRecent), (*w).stepUp, (*w).removeOne,
		}},
		{account: of(pinKey), hand: of(pinKey), opening: []move{
			(*w).logIn, (*w).playerSignsOn, (*w).launch, (*w).getArtifact, (*w).fetchArtifact, (*w).getArtifact, (*w).singleLogout, (*w).fetchArtifact,
			(*w).launch,
			(*w).removeOne, (*w).revokeOne, (*w).askStatus,
		}},
	}
}

// costlyPlots hash the limit's worth of passwords, so they are played where the limit is low.
func costlyPlots() []plot {
	type w = walk
	tryPassword := func(w *walk) { w.claim(w.player, &session{}, w.current(password)) }
	return []plot{
		{account: of(password, touchKey), opening: []move{(*w).ownerLogsIn, besiege(authenticators.Password), (*w).ownerLogsIn}},
		{account: of(password, counterApp), opening: []move{(*w).ownerLogsIn, (*w).besiegeSlowly, (*w).ownerLogsIn}},
		{account: of(password, counterApp, codeList), opening: []move{
			(*w).guessAllAtOnce, wait(time.Hour), (*w).guessAllAtOnce, wait(day), (*w).guessAllAtOnce,
		}},
		{account: of(password, touchKey), hand: of(touchKey), opening: []move{
			besiege(authenticators.Password), (*w).logIn, besiege(authenticators.Password), (*w).logIn, (*w).learnPassword, tryPassword,
		}},
		{account: of(password, counterApp, pinKey), hand: of(password), opening: []move{
			(*w).ownerLogsIn, besiege(authenticators.OTP), (*w).logIn, (*w).ownerLogsIn, besiege(authenticators.Password), tryPassword,
		}},
		{account: of(password, counterApp), opening: []move{
			(*w).ownerLogsIn, besiege(authenticators.Password), (*w).ownerLogsIn, (*w).unlock, (*w).ownerLogsIn,
		}},
	}
}

// learnPassword stands for a lucky guess, or for phishing.
func (w *walk) learnPassword() {
	if a := w.current(password); a != nil && !w.player.has(a) {
		w.say("  the player learns the password")
		w.deal(a)
	}
}

// freePlot deals any account and any hand, and begins with a blow.
func freePlot(random *rand.Rand) plot {
	p := plot{mailbox: random.IntN(2) == 0, noAddress: random.IntN(6) == 0, unrooted: random.IntN(4) == 0, invited: random.IntN(12) == 0}
	if !p.invited {
		for _, i := range random.Perm(len(allKinds()) - 1)[:random.IntN(4)] {
			p.account = append(p.account, allKinds()[1+i])
		}
		if len(p.account) == 0 || random.IntN(4) > 0 {
			p.account = append(p.account, password)
		}
		p.hand = slices.DeleteFunc(slices.Clone(p.account), func(kind) bool { return random.IntN(5) < 2 })
	}
	p.opening = []move{(*walk).ownerLogsIn, (*walk).ownerSignsOn, blows()[random.IntN(len(blows()))]}
	return p
}

// blows are what staff and time do to an account.
func blows() []move {
	type w = walk
	return []move{
		(*w).markModel, (*w).removeRoot, (*w).trustMaker, (*w).compromise, (*w).suspendOne, (*w).resumeOne, (*w).revokeOne, (*w).expireOne,
		(*w).recoverAccount, (*w).unlock, (*w).logEverybodyOut, (*w).suspendAccount, (*w).waitAWhile, (*w).waitAWhile, wait(2 * time.Minute),
		(*w).sendLetter, (*w).requireSecondFactor,
	}
}

// prizes are the changes that a thief wants, but for closing the account, which would end the walk.
func prizes() []move {
	type w = walk
	return []move{(*w).removeOne, (*w).choosePassword, (*w).bindFactor, (*w).moveAddress, (*w).reset, (*w).reportOneLost, (*w).takeOneBack}
}

// asides are all the other moves.
func asides() []move {
	type w = walk
	return []move{
		(*w).logIn, (*w).stepUp, (*w).look, (*w).logOut, (*w).endOwnersSession, (*w).acceptTerms, (*w).resynchronise, (*w).learnPassword,
		(*w).guessALittle, (*w).forge, (*w).pester, (*w).browse, (*w).closeSlowly, (*w).reopen, (*w).reopen, (*w).ownerLogsIn, (*w).ownerLogsIn,
		(*w).playerSignsOn, (*w).dawdle, (*w).withdrawConsents, (*w).askStatus,
		(*w).getArtifact, (*w).fetchArtifact, (*w).singleLogout, (*w).logOutAStranger, (*w).launch,
		(*w).stealLetter, (*w).giveInvitation,
	}
}

// A step has a seed of its own, so that it makes the same choices when others are left out.
type step struct {
	move move
	seed uint64
}

// script follows a plot's opening with rounds in which the player logs in and tries every prize.
// Other moves come in between, and in the end the player shows what they have gained.
func script(p plot, rounds int, random *rand.Rand) (steps []step) {
	add := func(moves ...move) {
		for _, m := range moves {
			steps = append(steps, step{m, random.Uint64()})
		}
	}
	oneOf := func(moves []move) move { return moves[random.IntN(len(moves))] }
	add(p.opening...)
	for round := range rounds {
		if round > 0 {
			add((*walk).reopen, oneOf(blows()), (*walk).askStatus)
		}
		add((*walk).keepLoggedIn)
		for _, i := range random.Perm(len(prizes())) {
			add(prizes()[i])
			switch n := random.IntN(12); {
			case n < 3:
				add(oneOf(asides()))
			case n == 3 && round > 0:
				add(oneOf(blows()))
			}
		}
	}
	add((*walk).keepLoggedIn, oneOf([]move{(*walk).ownerLogsIn, (*walk).playerSignsOn, (*walk).look}))
	add((*walk).fetchArtifact, (*walk).closeNow, (*walk).closeSlowly)
	return steps
}
