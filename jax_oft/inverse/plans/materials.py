"""What an object is made of, from a short trial fit, and the pixels that suit that."""


def for_material(plan, request):
    return plan
