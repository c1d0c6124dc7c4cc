// SPDX-License-Identifier: GPL-2.0
/* Only where the sample is built on the stand-in. Kbuild lets no two modules share an object. */

#include "../runtime/helpers.c"
